"""Weighing families again once they have changed: a base's file is gone, or its dependants have grown by half.

An orphan, a base that no file uses, stays only if it saves more than its own size. A grown family gets another
base from among its members if that pays, as it does when a file keeps drifting from its first version.
"""

from __future__ import annotations

import math
from array import array
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from ... import codecs
from ...store.model import FAST_CODECS, FileBlock
from ...store.store import BlockRow, Store
from ..jobs import Job
from ..policy import Step, attempt_bit, rank
from .choice import TOLL, Candidate
from .matching import MOST_BLOCKS, MOST_FEATURES, Matcher
from .sketches import Sample, feature_count

_ORPHAN_OVERHEAD = 80  # bytes of its header and rows
_MARGIN = 0.1  # of its weight, that a dependant must save to become a base: the savings are only estimates


class Verdict(NamedTuple):
    jobs: list[Job]
    weighed: list[int]
    """The bases that need no further review once the jobs are done."""


class Review:
    def __init__(self, store: Store, matcher: Matcher, purge: bool) -> None:
        """With `purge`, every orphan goes."""
        self._store = store
        self._hints = store.hints()
        self._matcher = matcher
        self._purge = purge

    def verdicts(self) -> Iterator[Verdict]:
        """Each should be carried out and committed before the next is asked for."""
        facts = self._store.facts()
        if not (facts.unreviewed or (self._purge and facts.orphan_length)):
            return
        due = [
            (row.pack, row.offset, row.key, row.dependants, row.size)
            for row in self._hints.rows()
            if row.needs_review or (self._purge and row.family < 0)
        ]
        groups: list[set[int]] = []
        load = math.inf
        for _, _, key, count, size in sorted(due):  # neighbours in a file then come together
            own = count * max(1 / MOST_BLOCKS, feature_count(size) / MOST_FEATURES)
            if own > 1 and not self._purge:
                yield Verdict([], [key])  # with thousands of dependants, it pays
                continue
            if load + own > 1:
                groups.append(set())
                load = 0
            groups[-1].add(key)
            load += own
        for group, dependants in zip(groups, self._dependants(groups), strict=True):
            yield from self._weigh(group, dependants)

    def _dependants(self, groups: list[set[int]]) -> list[array[int]]:
        """Return the keys of each group's dependants, from one pass over the blocks."""
        found = [array("q") for _ in groups]
        places = {key: place for place, group in enumerate(groups) for key in group}
        for row in self._hints.rows() if groups else ():
            for place in {places[base] for base in row.held_bases if base in places}:
                found[place].append(row.key)
        return found

    def _weigh(self, due: set[int], dependants: Iterable[int]) -> Iterator[Verdict]:
        rows = map(self._hints.row, dependants)  # an earlier verdict may have changed them
        family = [row for row in rows if row.pack and not due.isdisjoint(row.held_bases)]
        family.sort(key=lambda row: (row.pack, row.offset))
        for start in range(0, len(family), MOST_BLOCKS):
            yield Verdict(self._jobs(family[start : start + MOST_BLOCKS], due), [])
        yield Verdict([], sorted(due))

    def _jobs(self, family: list[BlockRow], due: set[int]) -> list[Job]:
        held = {key: self._hints.row(key) for row in family for key in row.held_bases}
        orphans = {key for key, row in held.items() if row.family < 0 and (key in due or self._purge)}
        bases = [row for row in held.values() if not (self._purge and row.key in orphans)]
        refs = [row.ref() for row in (*sorted(bases, key=lambda row: (row.pack, row.offset)), *family)]
        samples, is_enabled = self._matcher.samples(refs), self._store.config.similar.enabled

        def describe(key: int, sample: Sample) -> Candidate:
            if key in held:
                return Candidate(
                    sample, False, (1 - TOLL) * sample.weight + _ORPHAN_OVERHEAD if key in orphans else 0
                )
            return Candidate(sample, True, _MARGIN * sample.weight if is_enabled else math.inf)

        chosen = self._matcher.choose(
            [ref for ref in refs if ref.key in samples],
            samples,
            describe,
            lambda row: is_enabled and row.family >= 0,
        )
        needed = {base for bases in chosen.values() for base in bases}
        jobs = []
        for row in family:
            old, new = set(row.held_bases), chosen.get(row.key)
            must_change = row.key in needed or bool(old & orphans - needed)
            if new is not None and (must_change or (new and set(new) != old)):
                codec = _wanted_codec(row)
                step = Step(
                    codec,
                    needs_gain=not must_change,
                    needs_bases=not must_change,
                    fast_bases=codec.id in FAST_CODECS and self._store.is_fast(row.ref()),
                )
                jobs.append(Job(0, FileBlock(0, row.ref(), row.tried), step, new))
        return jobs


def _wanted_codec(row: BlockRow) -> codecs.Spec:
    """Return a dependant's codec, or a denser one that the policy wanted and that gained nothing on its bases."""
    tried = [
        spec.id
        for spec in codecs.SPECS.values()
        if spec.takes_base and row.tried & (attempt_bit(spec, False) | attempt_bit(spec, True))
    ]
    return codecs.spec_of(codecs.name_of(max([row.codec, *tried], key=rank)))
