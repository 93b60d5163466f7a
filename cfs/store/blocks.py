"""Blocks by key: storing each content once, reading it back, and exchanging its record for another."""

from __future__ import annotations

import threading
import time

from blake3 import blake3

from .. import codecs
from ..codecs import Bytes
from ..errors import Damaged
from .dictionaries import Dictionaries
from .index import Index
from .log import Log
from .model import HOLE, NOWHERE, BlockRef, Kind
from .packs import Packs
from .records import MAX_PROBE, Record, block_key

FAST_CODECS = frozenset({codecs.RAW, *(codecs.spec_of(name).id for name in ("lzss", "lzss-max", "lzh"))})
"""These decode a block in about the time of a thread hop."""

_ZEROS = bytes(codecs.MAX_INPUT)


class Blocks:
    def __init__(self, packs: Packs, index: Index, log: Log) -> None:
        self._packs = packs
        self._layout = index.layout
        self._log = log
        # Keyed, so that nobody who can't read the store can make two blocks that collide.
        self._hash_key = packs.identity.volume * 2
        self._codec = codecs.get("lzss")
        self._moving = threading.Lock()
        self.dictionaries = Dictionaries(packs, index)
        self.retiring: set[int] = set()
        """Packs under compaction: no file may start to use a record in them."""

    def digest(self, data: Bytes) -> bytes:
        return blake3(data, key=self._hash_key).digest(16)

    def locate(self, key: int) -> BlockRef | None:
        return self._unindexed(key) or self._layout.block(key)

    def put(self, data: Bytes, keep_zeros: bool = False) -> int:
        """Store a block unless a sound record of it exists, and return its key. Any thread may call this."""
        if not keep_zeros and _ZEROS.startswith(data):
            return HOLE
        digest = self.digest(data)
        probe = 0
        while probe <= MAX_PROBE:
            key = block_key(digest, probe)
            ref = self.locate(key)
            record = self._sound_record(ref) if ref else None
            if record and record.tag != digest:
                probe += 1  # another block has this key
                continue
            if record and record.dictionary and not self.dictionaries.is_usable(record.dictionary):
                record = None
            if ref and record and ref.pack not in self.retiring:
                return key
            record = record or self._encode(data, digest, probe)
            with self._log.lock:
                if self._unindexed(key) in (None, ref):  # else another thread was quicker: look again
                    self._log.append(record, int(time.time()))
                    return key
        raise RuntimeError("five different blocks have the same keys")

    def get(self, key: int, ref: BlockRef | None = None) -> bytes:
        """Return a block's plain bytes, or raise Damaged. `ref` saves a look-up, and may be out of date."""
        ref = ref or self.locate(key)
        while True:
            try:
                return self.decode(self.record(ref))
            except Damaged:
                tried, ref = ref, self.locate(key)
                if ref == tried:
                    raise

    def record(self, ref: BlockRef | None, mend: bool = True) -> Record:
        if not ref or ref.pack == NOWHERE:
            raise Damaged("a block's record is lost")
        record = self._packs.read(ref.pack, ref.offset, ref.length, mend=mend)
        if record.kind != Kind.BLOCK or block_key(record.tag, record.probe) != ref.key:
            raise Damaged("the index points at another block's record")
        return record

    def decode(self, record: Record, verify: bool = False) -> bytes:
        """Return a record's plain bytes. The hash is checked if asked, and wherever that is cheap or needed."""
        try:
            if record.codec == codecs.RAW:
                data = bytes(record.payload)
            else:
                data = self.dictionaries.codec(record.codec, record.dictionary).decode(
                    record.payload, record.size
                )
        except codecs.CodecError as error:
            raise Damaged(f"a block does not decode: {error}") from None
        if (verify or record.dictionary or record.codec not in FAST_CODECS) and self.digest(
            data
        ) != record.tag:
            raise Damaged("a block does not match its hash")
        return data

    def replace(self, old: BlockRef, record: Record, written: int) -> bool:
        """Append another record of a block, if files still use it and it is still encoded as `old` says.

        It may have moved meanwhile: any record of a block holds the same bytes.
        """
        with self._moving:
            live = self._layout.live_block(old.key)
            current = self.locate(old.key)
            if not live or not current or (current.codec, current.dictionary) != (old.codec, old.dictionary):
                return False
            if record.dictionary not in (0, old.dictionary) and not self.dictionaries.is_usable(
                record.dictionary
            ):
                return False
            self._log.append(record, written)
            return True

    def retire_dictionaries(self, numbers: set[int]) -> None:
        with self._moving:
            self.dictionaries.retiring |= numbers

    def _unindexed(self, key: int) -> BlockRef | None:
        # In the order in which a placement travels, so that it can't slip past.
        return self._log.placements.blocks.get(key) or self._log.committing.blocks.get(key)

    def _sound_record(self, ref: BlockRef) -> Record | None:
        try:
            record = self.record(ref, mend=False)
            if record.codec in FAST_CODECS and not record.dictionary:
                self.decode(
                    record, verify=True
                )  # the others were decoded and checked before they were stored
            return record
        except Damaged:
            return None

    def _encode(self, data: Bytes, digest: bytes, probe: int) -> Record:
        size = len(data)
        payload = self._codec.encode_within(data, size - 1 - size // 128)
        if payload is None:
            return Record(Kind.BLOCK, digest, data, codecs.RAW, size, 0, probe)
        return Record(Kind.BLOCK, digest, payload, self._codec.id, size, 0, probe)
