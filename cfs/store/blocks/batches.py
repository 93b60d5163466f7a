"""Blocks for a process on another machine, which has no index: how it reads them, and makes a pack of new records."""

from __future__ import annotations

import contextlib
import functools
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import NamedTuple

from blake3 import blake3

from ... import buckets, codecs
from ...buckets import Address
from ...errors import Damaged, Unreachable
from ..backend.bucket.client import Client, Conflict, retry
from ..backend.bucket.packs import Bucket
from ..format import record_table, seal
from ..format.records import FORMAT_VERSION, Framing, Identity, Record, block_key, framing, place_of
from ..model import BlockRef, Role
from .blocks import Blocks

_GAP = 256 << 10  # bytes between two records that cost less to fetch than another request
_LONGEST_REQUEST = 8 << 20
_REQUESTS = 8  # at once


class PackSlot(NamedTuple):
    """The number and the object's name that a bucket's writer has set aside for a pack that another makes."""

    number: int
    name: str
    parity: float


@dataclass
class BlockBatch:
    """Some blocks and their bases. Those that are in a bucket are only named."""

    identity: Identity
    address: Address | None
    patience: float
    """Seconds for which a request is tried again."""
    records: dict[int, Record] = field(default_factory=dict)
    places: dict[int, tuple[str, BlockRef]] = field(default_factory=dict)
    """Each is an object's name, and where in it the record lies."""

    def add(self, keys: Iterable[int], blocks: Blocks, bucket: Bucket | None) -> None:
        """A block that can't be read is left out."""
        published = bucket.home.head().packs if bucket else {}
        waiting = list(keys)[::-1]
        while waiting:
            key = waiting.pop()
            if key in self.records or key in self.places or not (ref := blocks.locate(key)):
                continue
            waiting += ref.bases
            if item := published.get(ref.pack):
                self.places[key] = item.name, ref
                continue
            with contextlib.suppress(Damaged):
                record = blocks.record(ref)
                self.records[key] = record._replace(payload=bytes(record.payload))


@functools.cache
def client_for(address: Address) -> Client:
    """Keys, and any endpoint, come from this process's own settings."""
    return Client(address._replace(endpoint=buckets.endpoint() or address.endpoint))


class BatchReader:
    """It mends nothing: what it can't read raises Damaged, and is left to the store."""

    def __init__(self, batch: BlockBatch, codec: Callable[[int, int], codecs.Codec]) -> None:
        """`codec` returns one by its id, primed with a dictionary."""
        self._batch = batch
        self._codec = codec
        self._records = dict(batch.records)
        self._base = functools.lru_cache(64)(lambda key: self._decode(self._record(key), is_base=True))
        if batch.places:
            with ThreadPoolExecutor(_REQUESTS) as pool:
                for found in pool.map(self._fetch, _spans(batch.places.values())):
                    self._records |= found

    def read_record(self, key: int) -> tuple[Record, bytes]:
        record = self._record(key)
        return record, self._decode(record)

    def read_bases(self, keys: Sequence[int]) -> bytes:
        return b"".join(map(self._base, keys))

    def dictionary_of(self, key: int) -> int:
        return self._record(key).dictionary

    def upload(self, slot: PackSlot, records: Sequence[Record]) -> None:
        """Put a sealed pack in the bucket. If an earlier try at the same task has, that one stays."""
        frames = Framing(self._batch.identity, slot.number)
        data, places = bytearray(frames.opening(Role.DATA)), []
        for record in records:
            places.append(place_of(record, slot.number, len(data)))
            data += frames.frame(record, len(data)) + record.payload
        table = record_table.encode(places)
        data += frames.frame(table, len(data)) + table.payload
        plan = seal.plan(len(data), slot.parity)
        pack = bytes(data) + seal.make(frames, plan, lambda at, length: bytes(data[at : at + length]))[1]
        with contextlib.suppress(Conflict):
            retry(lambda: self._client.put(slot.name, pack, over=""), self._batch.patience)

    @property
    def _client(self) -> Client:
        assert self._batch.address
        return client_for(self._batch.address)

    def _record(self, key: int) -> Record:
        record = self._records.get(key)
        if not record or block_key(record.tag, record.probe) != key:
            raise Damaged("a block's record did not come")
        return record

    def _decode(self, record: Record, is_base: bool = False) -> bytes:
        if is_base and record.bases:
            raise Damaged("a block's bases form a chain")
        try:
            if record.codec == codecs.RAW:
                data = bytes(record.payload)
            elif record.bases:
                base = self.read_bases(record.bases)
                data = self._codec(record.codec, record.dictionary).decode_against(
                    record.payload, record.size, base
                )
            else:
                data = self._codec(record.codec, record.dictionary).decode(record.payload, record.size)
        except (codecs.CodecError, KeyError) as error:
            raise Damaged(f"a block does not decode: {error}") from None
        if blake3(data, key=self._batch.identity.volume * 2).digest(16) != record.tag:
            raise Damaged("a block does not match its hash")
        return data

    def _fetch(self, span: tuple[str, list[BlockRef]]) -> dict[int, Record]:
        name, refs = span
        start, end = refs[0].offset, refs[-1].offset + refs[-1].length
        try:
            data = retry(lambda: self._client.get_range(name, start, end), self._batch.patience)
        except (FileNotFoundError, Unreachable):  # it has been compacted, or only the store can get at it
            return {}
        return {
            ref.key: record
            for ref in refs
            for version in (1, FORMAT_VERSION)
            if (
                record := framing(self._batch.identity, ref.pack, version).parse(
                    data[ref.offset - start :], ref.offset
                )
            )
        }


def _spans(places: Iterable[tuple[str, BlockRef]]) -> Iterator[tuple[str, list[BlockRef]]]:
    """Group records into those that one request each fetches."""
    ordered = sorted(places, key=lambda place: (place[0], place[1].offset))
    for name, group in itertools.groupby(ordered, lambda place: place[0]):
        refs: list[BlockRef] = []
        for _, ref in group:
            gap = ref.offset - refs[-1].offset - refs[-1].length if refs else 0
            if refs and (gap > _GAP or ref.offset - refs[0].offset > _LONGEST_REQUEST):
                yield name, refs
                refs = []
            refs.append(ref)
        yield name, refs
