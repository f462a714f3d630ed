"""Lengths of time and bit rates, as users write and read them."""

import math
import re

from codec import InputError

from ._report.text import shown

_SECONDS_IN = {"d": 86_400, "h": 3600, "min": 60, "s": 1, "ms": 0.001}
_OTHER_SPELLINGS = {"": "s", "m": "min", "sec": "s"}
_SHORTEST = 0.001
_LONGEST = 1e9


def parse_duration(value: float | str) -> float:
    """The seconds in a number, or in text such as "500ms", "10s", "1m", "1.5h" or "2d"."""
    parts = re.fullmatch(r"\s*(\d+\.?\d*|\.\d+)\s*([a-z]*)\s*", str(value).lower(), re.ASCII)
    unit = _OTHER_SPELLINGS.get(parts[2], parts[2]) if parts else ""
    seconds = float(parts[1]) * _SECONDS_IN[unit] if parts and unit in _SECONDS_IN else math.nan
    if not _SHORTEST <= seconds <= _LONGEST:
        raise InputError(f"{value!r} is not a time of at least 1ms, such as 500ms, 10s, 1m or 1h")
    return round(seconds, 6)


def format_duration(seconds: float) -> str:
    """A time for people to read, in the largest unit of which there is at least one."""
    for unit, length in _SECONDS_IN.items():
        if seconds >= length:
            return f"{shown(float(f'{seconds / length:.3g}'))} {unit}"
    return f"{seconds:.3g} s"


def parse_rate(text: str) -> float:
    """The bits a second in text such as "100Mbit" or "1.5Gbit/s"."""
    parts = re.fullmatch(r"\s*(\d+\.?\d*)\s*([kKmMgG]?)(bit(/s)?|bps)\s*", text, re.ASCII)
    if parts is None:
        raise InputError(f"{text!r} is not a rate in bits a second, such as 100Mbit or 1Gbit")
    return float(float(parts[1]) * 1000 ** " kmg".index(parts[2].lower() or " "))
