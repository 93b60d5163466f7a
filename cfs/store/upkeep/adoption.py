"""Taking in a pack that a worker has put in the bucket.

The writer fetches it and keeps it among its unsent packs, so a crash finds it there like any other. It is neither
sealed nor uploaded again. Of two records of a block the later counts, so a pack is adopted whole or not at all.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

from ...config import Config
from ..backend.bucket.client import retry
from ..backend.bucket.head import Item
from ..backend.bucket.packs import WritableBucket
from ..blocks.batches import PackSlot
from ..blocks.blocks import Blocks
from ..blocks.log import Log
from ..blocks.packs import Survey
from ..format import seal
from ..format.records import Framing, Identity, Record, block_key
from ..model import BlockRef, Kind
from .upkeep import Upkeep

_KEPT_FOR = (
    3600.0  # seconds after which the object of a slot is deleted, if nobody has asked for its adoption
)
_MARGIN = 60.0  # seconds before that, from which it is not counted on


class Offer(NamedTuple):
    """What a worker's pack holds."""

    records: dict[int, Record]
    """By key, those that are whole."""
    is_adopted: bool


class Adoption:
    def __init__(
        self,
        bucket: WritableBucket,
        identity: Identity,
        config: Config,
        log: Log,
        blocks: Blocks,
        upkeep: Upkeep,
    ) -> None:
        self._bucket = bucket
        self._session = bucket.outbox.session
        self._identity = identity
        self._config = config
        self._log = log
        self._blocks = blocks
        self._upkeep = upkeep
        self._names: dict[int, str] = {}

    def reserve(self) -> PackSlot:
        number = self._log.reserve()
        name = self._names[number] = self._session.new_name(number)
        self._session.discard(Item(name, 0), after=_KEPT_FOR)
        return PackSlot(number, name, self._config.store.parity)

    def release(self, number: int) -> None:
        if name := self._names.pop(number, None):
            self._bucket.outbox.discard(Item(name, 0))

    def adopt(self, number: int, olds: Mapping[int, BlockRef]) -> Offer:
        """Adopt a pack if it is sound, and each of its records may replace the one of `olds`. The slot ends."""
        name, client = self._names.get(number), self._bucket.client
        try:
            found = retry(lambda: client.find(name), self._config.remote.timeout) if name else None
            if not (name and found):
                return Offer({}, False)
            data, frames = found.data, Framing(self._identity, number)

            def read(offset: int, length: int) -> bytes:
                return data[offset : offset + length]

            survey = Survey(frames, data, seal.find_at_end(frames, read, len(data)), data, [], [])
            held = [record for _, record in survey.records()]
            records = {
                key: record
                for record in held
                if record.kind == Kind.BLOCK and not record.is_spare
                if (key := block_key(record.tag, record.probe)) in olds and record.size == olds[key].size
            }
            is_sound = survey.restored() == data and not survey.has_gaps() and 0 < len(records) == len(held)
            return Offer(records, is_sound and self._take(survey, Item(name, len(data)), records, olds))
        finally:
            self.release(number)

    def _take(
        self, survey: Survey, item: Item, records: dict[int, Record], olds: Mapping[int, BlockRef]
    ) -> bool:
        number = survey.framing.number
        bases = {base for record in records.values() for base in record.bases}
        if not bases.isdisjoint(records):
            return False

        def install() -> None:
            self._log.adopt(survey.raw, survey.state(), survey.places())
            if self._session.keep(item.name, _MARGIN):
                self._bucket.outbox.note_sent(number, item)
                del self._names[number]

        with self._upkeep.paused():
            if not all(self._blocks.may_depend(key, new.bases) for key, new in records.items() if new.bases):
                self._upkeep.seal_bases(bases)
            return self._blocks.replace_all(
                [(olds[key], new) for key, new in records.items()], number, install
            )
