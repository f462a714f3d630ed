"""The quick way to compile, and doing without it."""

import gc
import subprocess
import sys

import pytest
from numba.core.errors import TypingError

from codec._arrays import grid
from codec._kernels import jit
from tests.support import ENVIRONMENT

quick_only = pytest.mark.skipif(jit.WAY.NAME != "quick", reason="plain njit is in use")

USE = """
import numpy as np, codec
from codec._kernels import jit
out = np.empty(300, np.uint8)
codec.xor_into(out, [np.full(300, 5, np.uint8), np.full(300, 6, np.uint8)])
print(jit.WAY.NAME, set(out.tolist()))
"""
# Numba goes on working under its new name for the method, as it would after a release.
RENAME_A_METHOD = """
from importlib.machinery import SourceFileLoader as Loader
get_code = Loader.get_code
def renamed(loader, name):
    if name != "numba.core.codegen":
        return get_code(loader, name)
    source = loader.get_source(name).replace("_get_module_for_linking", "_linkable_module")
    return compile(source, loader.path, "exec")
Loader.get_code = renamed
"""
REMOVE_A_CLASS = """
import numba.core.codegen
del numba.core.codegen.JITCodeLibrary
"""


def uncached(function):
    return jit.WAY.kernel(function, allocates=True, nogil=True, cache=False)


@quick_only
def test_a_callee_is_compiled_once_and_only_into_its_caller():
    double = uncached(lambda value: 2 * value)
    caller = uncached(lambda value: double(value) + double(1) + double(2))
    assert caller(10) == 26
    assert double.signatures == [] and len(double._callee.signatures) == 1
    assert double(4) == 8


def test_garbage_is_collected_again_after_a_failure():
    with pytest.raises(TypingError):
        uncached(lambda value: value.nothing)(1)
    assert gc.isenabled()


def test_an_inlined_helper_runs_or_raises_when_python_calls_it():
    if jit.WAY.NAME == "plain":
        assert grid.wrapped(5, 3) == 2
    else:
        with pytest.raises(TypeError, match="wrapped can be called only from a kernel"):
            grid.wrapped(5, 3)


@quick_only
@pytest.mark.parametrize("change", [RENAME_A_METHOD, REMOVE_A_CLASS], ids=["method", "class"])
def test_a_numba_with_other_internals_gets_plain_njit(tmp_path, change):
    environment = ENVIRONMENT | {"NUMBA_CACHE_DIR": str(tmp_path)}
    printed = subprocess.check_output([sys.executable, "-c", change + USE], env=environment)
    assert printed == b"plain {3}\n"
