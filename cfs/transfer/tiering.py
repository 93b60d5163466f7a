"""`cfs import --codec`: recompressing in rounds as files come in, so that few are ever on the disk as lzss."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path

from .. import codecs
from ..recompress import link, passes, training
from ..recompress.policy import Orders
from ..recompress.similar.finder import Finder
from ..recompress.worker import Worker
from ..store.store import Store
from . import sampling
from .survey import Survey

_PACKS_A_ROUND = 2


class Tiering:
    def __init__(self, store: Store, top: Path | None, codec: str, pace: Callable[[], int]) -> None:
        """`pace` is as a `Worker` takes it. With no `top` to sample, only `finish` trains dictionaries."""
        self._store = store
        self._link = link.in_process(store)
        self._top = top
        self._orders = Orders(now=True, codec=codec)
        self._codec = codecs.spec_of(codec)
        self._pace = pace
        self._waiting: set[int] = set()
        self._waiting_bytes = 0
        self._trained = False
        self._finder = Finder(store)

    def wrote(self, ino: int, size: int) -> None:
        self._waiting.add(ino)
        self._waiting_bytes += size
        if self._waiting_bytes >= _PACKS_A_ROUND * self._store.config.store.pack_size:
            self._round()

    def finish(self, bar: passes.Bar) -> None:
        """Do what `cfs recompress --codec` would, but for compacting. It takes in what a stopped import left."""
        self._store.commit()
        if self._trained:
            self._link.call("remember", trained_after=self._store.facts().ingested * 3 // 2)
        passes.recompress(self._link, self._worker(), [], bar)

    def _worker(self) -> Worker:
        return Worker(self._link, self._orders, pace=self._pace, finder=self._finder)

    def _round(self) -> None:
        store = self._store
        store.commit()
        if (
            self._top
            and not self._trained
            and self._codec.takes_dictionary
            and store.config.dictionaries.enabled
        ):
            self._train(self._top)
        worker = self._worker()
        worker.run(worker.plan(filter(None, map(store.tree().inode, sorted(self._waiting)))))
        self._waiting, self._waiting_bytes = set(), 0
        store.commit()
        store.maintain()

    def _train(self, top: Path) -> None:
        """Train on the whole source: what has come in so far may be nothing like the rest."""
        store = self._store
        survey = Survey(top, store.block_size, pace=self._pace)
        samples, population = sampling.for_training(
            survey, training.SAMPLED_BLOCKS, training.SAMPLED_BYTES, store.config.similar.enabled
        )
        held = list(store.dictionaries().values())
        for content in training.choose(
            samples, population, self._codec.name, store.config.dictionaries, held, self._pace
        ):
            self._link.call("add_dictionary", content)
        self._trained = True
