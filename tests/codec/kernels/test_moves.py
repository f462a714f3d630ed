import numba
import pytest
from bitarray import bitarray

from codec._kernels.pieces import copy_symbols, position_of, xor_symbols
from tests.support import noise


@numba.njit
def move(target, source, length, bits, replace):
    if replace:
        copy_symbols(target, source, length, bits)
    else:
        xor_symbols(target, source, length, bits)


@pytest.mark.parametrize("replace", [True, False])
@pytest.mark.parametrize("width", [1, 8])
def test_every_length_and_alignment_touches_only_its_run(width, replace):
    source = noise(400, 1)
    for length in range(300):
        target = noise(400)
        to = 3 + length % 11
        of = length % 13
        expected = bitarray(buffer=target.copy())
        run = bitarray(buffer=source)[of * width : (of + length) * width]
        place = slice(to * width, (to + length) * width)
        expected[place] = run if replace else run ^ expected[place]
        positions = position_of(target, width) + to, position_of(source, width) + of
        move(*positions, length, width == 1, replace)
        assert target.tobytes() == expected.tobytes()
