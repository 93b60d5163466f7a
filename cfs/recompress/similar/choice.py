"""Choosing bases among some blocks, from their samples alone.

It is greedy: the block that would save the others most becomes a base, then the next, while any saves more than
it gives up by having no base itself. So the first of a family is its middle, and a long history gets several.
"""

from __future__ import annotations

import heapq
from collections.abc import Callable, Sequence
from typing import NamedTuple

from . import _cover
from .sketches import Sample

_LINK_BYTES = 16  # a base's key is stored three times, though a block that has a base needs no sketch
_READ_PRICE = 0.02  # of a block's weight: what each base must save to be worth decoding at each read
TOLL = 0.1
"""Of a block's weight: what having any base must save. Fainter likeness gains under 2%, and doubles the work."""
_SMALL_BASE = 32 << 10  # a block may have any base up to this size, and beyond it one twice its own


class Candidate(NamedTuple):
    sample: Sample
    takes_bases: bool = True
    rent: float = 0.0
    """What keeping it as a base costs, where nothing else keeps it."""
    follows: bool = False
    """Whether it comes next in a file after the candidate before it."""


class Choice(NamedTuple):
    bases: tuple[int, ...]
    """Their places among the candidates."""
    saving: float


def choose(candidates: Sequence[Candidate], pace: Callable[[], object] = lambda: None) -> list[Choice]:
    """Return each candidate's bases. No base has any. `pace` is called between the steps."""
    cover = _cover.create(tuple(map(_described, candidates)))
    is_base = [False] * len(candidates)

    def gain(place: int) -> float:
        pace()
        return 0 if is_base[place] else _cover.gain(cover, place) - candidates[place].rent

    def promote(place: int) -> None:
        _cover.promote(cover, place)
        is_base[place] = True

    def extend(place: int, step: int) -> None:
        """A shifted copy of a file needs neighbouring bases, so they should all be of one version."""
        while 0 <= place + step < len(candidates) and candidates[max(place, place + step)].follows:
            place += step
            if gain(place) <= 0:
                return
            promote(place)

    for place, candidate in enumerate(candidates):
        if not (candidate.takes_bases or candidate.rent):
            promote(place)
    # Gains only fall, so one that is still the largest once it is brought up to date is the largest.
    queue = [(-found, place) for place in range(len(candidates)) if (found := gain(place)) > 0]
    heapq.heapify(queue)
    while queue:
        place = heapq.heappop(queue)[1]
        if (found := gain(place)) <= 0:
            continue
        if queue and found < -queue[0][0]:
            heapq.heappush(queue, (-found, place))
            continue
        promote(place)
        extend(place, 1)
        extend(place, -1)
    outcomes = (_cover.outcome(cover, place) for place in range(len(candidates)))
    return [Choice(tuple(sorted(base for base in bases if base >= 0)), saved) for *bases, saved in outcomes]


def _described(candidate: Candidate) -> tuple[bytes, int, int, float, float, float, bool]:
    features, size, weight = candidate.sample
    price = _LINK_BYTES + _READ_PRICE * weight
    return features, size, max(_SMALL_BASE, 2 * size), weight, TOLL * weight, price, not candidate.takes_bases
