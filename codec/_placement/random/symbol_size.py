"""The symbol size that a manifest gets when the user names none.

More symbols make more XORs possible, but each costs a few bytes of `clique` schedule and some
search time. The rule is fitted to sweeps of the wire rate, as `codedcache symbols` makes them.
"""

import math

from ..._types import Ints

_USERS_IF_UNKNOWN = 12
_LARGE_CROWD = 200
# (users at most, the symbols in a file beyond which they gain little)
_ENOUGH_SYMBOLS = ((4, 4096), (20, 8192), (math.inf, 16384))
_BYTEWISE_UP_TO = 1 << 17
_MOST_SYMBOLS_IN_LARGEST = 1 << 24


def default_symbol_bits(sizes: Ints, users: int | None) -> int:
    size = max(1.0, float(sizes.mean()))
    if users is not None and 1 << min(users + 4, 32) <= size <= _BYTEWISE_UP_TO:
        best = 1.0  # So few users that `leaders`, which sends no schedule, has symbols enough.
    else:
        users = users or _USERS_IF_UNKNOWN
        enough_symbols = next(symbols for most, symbols in _ENOUGH_SYMBOLS if users <= most)
        best = (4 if users >= _LARGE_CROWD else 8) * size**0.25
        best = min(max(best, size / enough_symbols), max(1.0, size / 32))
    best = max(best, int(sizes.max()) / _MOST_SYMBOLS_IN_LARGEST)
    return 8 << round(math.log2(best))
