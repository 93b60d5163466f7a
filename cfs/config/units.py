"""Sizes, durations and percentages as people write them. The parsers raise BadValue."""

from __future__ import annotations

import re
from collections.abc import Mapping

from .errors import BadValue, suggest

KIB, MIB, GIB, TIB, PIB = (1 << shift for shift in range(10, 60, 10))
MINUTE, HOUR, DAY = 60.0, 3600.0, 86400.0

_SIZES = {"B": 1, "KiB": KIB, "MiB": MIB, "GiB": GIB, "TiB": TIB, "PiB": PIB}
# K, KB and KiB all mean 1024: whoever writes `128KB` for a block means the power of two.
_SIZE_UNITS = {"": 1, "byte": 1, "bytes": 1} | {
    spelling.lower(): scale
    for name, scale in _SIZES.items()
    for spelling in (name, name[0], name[:2], name.replace("i", ""))
}
_DURATION_UNITS = {
    spelling: scale
    for spellings, scale in (
        ("ms msec millisecond milliseconds", 0.001),
        ("s sec secs second seconds", 1.0),
        ("m min mins minute minutes", MINUTE),
        ("h hr hrs hour hours", HOUR),
        ("d day days", DAY),
        ("w week weeks", 7 * DAY),
        ("mo month months", 30 * DAY),
        ("y year years", 365 * DAY),
    )
    for spelling in spellings.split()
}

# The digits are bounded so that every number is a finite float.
_NUMBER = r"(?:[0-9]{1,20}(?:_[0-9]{3}){0,6}(?:\.[0-9]*)?|\.[0-9]+)"
_TERM = re.compile(rf"({_NUMBER})\s*([A-Za-z]+)\s*")


def parse_size(text: str) -> int:
    """Return the bytes in `128K`, `128 KiB` or `1.5G`. A bare number counts bytes."""
    found = re.fullmatch(rf"({_NUMBER})\s*([A-Za-z]*)", text.strip())
    if not found:
        raise _malformed(text, "a size", "128K or 1.5 GiB")
    size = float(found[1]) * _scale(text, found[2], _SIZE_UNITS, " ".join(_SIZES))
    return round(size)


def parse_duration(text: str) -> float:
    """Return the seconds in `30s`, `10 min`, `7d` or `1h30m`. A bare number counts seconds."""
    rest = text.strip()
    if re.fullmatch(_NUMBER, rest):
        return float(rest)
    if not rest or _TERM.sub("", rest):
        raise _malformed(text, "a duration", "30s, 10m, 12h or 7d")
    seconds = 0.0
    for count, unit in _TERM.findall(rest):
        if unit == "M":
            raise BadValue(f"{text!r} could be minutes or months; write {count}min or {count}mo")
        seconds += float(count) * _scale(text, unit, _DURATION_UNITS, "ms seconds minutes hours days weeks")
    return seconds


def parse_fraction(text: str) -> float:
    """Return 0.02 for `2%` and for `0.02`."""
    found = re.fullmatch(rf"({_NUMBER})\s*(%?)", text.strip())
    if not found:
        raise _malformed(text, "a percentage", "2% or 0.02")
    return float(found[1] + ("e-2" if found[2] else ""))


def format_size(size: float) -> str:
    """Return `512 B`, `128 KiB` or `1.46 GiB`: about three digits."""
    name, scale = next(
        ((name, scale) for name, scale in _SIZES.items() if abs(size) / scale < 1023.5), ("PiB", PIB)
    )
    return f"{_three_digits(size / scale)} {name}"


def format_duration(seconds: float) -> str:
    """Return `250ms`, `4.5s`, `10m`, `1h 30m` or `30d`: the two largest units at most."""
    if 0 < seconds < 0.9995:
        return f"{_three_digits(seconds * 1000)}ms"
    if seconds < 59.95:
        return f"{_three_digits(seconds)}s"
    large, small = ("d", "h") if seconds >= DAY else ("h", "m") if seconds >= HOUR else ("m", "s")
    per_large = round(_DURATION_UNITS[large] / _DURATION_UNITS[small])
    whole, rest = divmod(round(seconds / _DURATION_UNITS[small]), per_large)
    return f"{whole}{large} {rest}{small}" if rest else f"{whole}{large}"


def format_fraction(fraction: float) -> str:
    return f"{fraction * 100:g}%"


def _three_digits(value: float) -> str:
    return f"{value:.0f}" if abs(value) >= 100 else f"{value:.3g}"


def _scale(text: str, unit: str, units: Mapping[str, float], usual: str) -> float:
    if unit.lower() not in units:
        raise BadValue(f"{text!r} has the unknown unit {unit!r}; {suggest(unit, usual.split())}")
    return units[unit.lower()]


def _malformed(text: str, kind: str, examples: str) -> BadValue:
    if text.strip().startswith("-"):
        return BadValue(f"{text!r} is negative, which {kind} can't be")
    if re.search(r"\d,\d", text):
        return BadValue(f"{text!r} has a comma; write decimals with a point, and thousands with no separator")
    return BadValue(f"{text!r} is not {kind}; write it like {examples}")
