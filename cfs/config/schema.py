"""Each key of a policy, with the values that it takes."""

from __future__ import annotations

import math
from collections.abc import Callable
from itertools import pairwise
from typing import TypeVar

import yaml

from .. import codecs
from . import policy, units
from .document import Mistake, Reader, Section, listing, scalar
from .errors import BadValue, suggest
from .units import GIB, KIB, MIB

N = TypeVar("N", int, float)

_SWITCHES = {"true": True, "false": False, "yes": True, "no": False, "on": True, "off": False}


def _within(
    parse: Callable[[str], N], show: Callable[[float], str], least: float, most: float, bare: str = ""
) -> Reader[N]:
    """Read a number from `least` to `most`. `bare` says how one with no unit was understood."""

    def convert(text: str) -> N:
        value = parse(text)
        if least <= value <= most:
            return value
        bound = f"least allowed is {show(least)}" if value < least else f"most allowed is {show(most)}"
        hint = f" (a bare number {bare})" if bare and text[-1].isdigit() else ""
        raise BadValue(f"{text!r} is out of range{hint}; the {bound}")

    return scalar(convert)


def _size(least: int, most: float = math.inf) -> Reader[int]:
    return _within(units.parse_size, units.format_size, least, most, "counts bytes")


def _duration(least: float = 0, most: float = math.inf) -> Reader[float]:
    return _within(units.parse_duration, units.format_duration, least, most, "counts seconds")


def _fraction(most: float) -> Reader[float]:
    return _within(units.parse_fraction, units.format_fraction, 0, most, "is a fraction: 0.02 is 2%")


def _count(least: int, most: int) -> Reader[int]:
    def parse(text: str) -> int:
        try:
            return int(text)
        except ValueError:
            raise BadValue(f"{text!r} is not a whole number") from None

    return _within(parse, str, least, most)


def _switch(text: str) -> bool:
    word = text.strip().lower()
    if word not in _SWITCHES:
        raise BadValue(f"{text!r} is neither true nor false; {suggest(text, ('true', 'false'))}")
    return _SWITCHES[word]


def _codec(*others: str) -> Reader[str]:
    def convert(text: str) -> str:
        name, choices = text.strip().lower(), [*codecs.names(), *others]
        if name not in choices:
            raise BadValue(f"no codec is called {text!r}; {suggest(text, choices)}")
        return name

    return scalar(convert)


def _interval(text: str) -> float:
    word = text.strip().lower()
    if word == policy.NEVER:
        return 0.0
    if word.isalpha():
        raise BadValue(f"{text!r} is not a duration; write it like 30d, or {policy.NEVER}")
    return units.parse_duration(text)


def _glob(text: str) -> str:
    """Refuse the patterns that would silently match nothing, or not what they seem to."""
    if not text.strip():
        raise BadValue('the glob is empty; "*" matches every file')
    if text.startswith("!"):
        raise BadValue(f"{text!r}: a glob can't be negated; put a rule for the exception first")
    if text[0] in "\u2018\u201c\u201e" and text[-1] in "\u2019\u201c\u201d":
        raise BadValue(f'{text} has curly quotes; write "{text[1:-1]}"')
    if ".." in text.split("/") or text.startswith("~/"):
        raise BadValue(f"{text!r} leads outside the volume; write the path from the volume's root")
    if "," in text.partition("{")[2].rpartition("}")[0]:
        raise BadValue(f"{text!r}: a glob has no {{a,b}} choice; write a rule for each")
    return text


_TIER_LIST = listing(Section(policy.Tier, codec=_codec(), after=_duration()))


def _tiers(node: yaml.Node, key: str) -> tuple[policy.Tier, ...]:
    tiers = _TIER_LIST(node, key)
    for position, (earlier, later) in enumerate(pairwise(tiers), start=1):
        if later.after < earlier.after:
            first, second = (
                f"{tier.codec} after {units.format_duration(tier.after)}" for tier in (earlier, later)
            )
            raise Mistake(
                node.value[position], key, f"{second} follows {first}; list the youngest tier first"
            )
    return tiers


CONFIG = Section(
    policy.Config,
    store=Section(
        policy.StoreConfig,
        parity=_fraction(0.5),
        pack_size=_size(64 * KIB, GIB),
        commit_interval=_duration(0.01, 5),
    ),
    cache=Section(policy.CacheConfig, decoded=_size(64 * KIB), dirty=_size(64 * KIB), disk=_size(4 * MIB)),
    remote=Section(
        policy.RemoteConfig,
        upload_interval=_duration(0.1),
        poll_interval=_duration(0.1, units.DAY),
        timeout=_duration(0.5, units.DAY),
        lease=_duration(1, units.DAY),
        grace=_duration(),
    ),
    idle=Section(
        policy.IdleConfig,
        quiet=_duration(),
        max_pressure=_fraction(1),
        max_load=_fraction(math.inf),
        on_battery=scalar(_switch),
    ),
    tiers=_tiers,
    hot=Section(policy.HotConfig, reads=_count(1, 1_000_000), within=_duration(1), codec=_codec()),
    min_gain=_fraction(0.9),
    dictionaries=Section(
        policy.DictionaryConfig, enabled=scalar(_switch), size=_size(KIB, MIB), count=_count(1, 64)
    ),
    snapshots=Section(
        policy.SnapshotConfig, hourly=_count(0, 1000), daily=_count(0, 1000), weekly=_count(0, 1000)
    ),
    similar=Section(policy.SimilarConfig, enabled=scalar(_switch)),
    scrub_interval=scalar(_interval),
    rules=listing(Section(policy.Rule, match=scalar(_glob), codec=_codec(policy.NEVER))),
)
