"""The symbol size that a manifest gets when the user names none."""

from ._types import Ints


def default_symbol_bits(sizes: Ints, users: int | None) -> int:
    return 8 * max(1, int(sizes.mean()) // 4096)
