"""Blocks by key: storing each content once, reading it back, and exchanging its record for another."""

from __future__ import annotations

import contextlib
import threading
import time
from collections.abc import Callable, Collection, Sequence

from blake3 import blake3

from ... import codecs, waiting
from ...codecs import Bytes
from ...errors import Damaged, Unreachable
from ..format.records import MAX_PROBE, Record, block_key
from ..index import Index
from ..model import FAST_CODECS, HOLE, NOWHERE, BlockRef, Kind, Patched, Role, overlay
from .bases import BaseCache, Claims
from .dictionaries import Dictionaries
from .log import Log
from .packs import Packs

_ZEROS = bytes(codecs.MAX_INPUT)
# Levels of bases that a read follows. A second is met only where a base's pack is lost and an older record of it
# counts instead, and a repair ends that.
_DEPTH = 2


class Blocks:
    def __init__(self, packs: Packs, index: Index, log: Log) -> None:
        self._packs = packs
        self._layout = index.layout
        self._log = log
        # Keyed, so that nobody who can't read the store can make two blocks that collide.
        self._hash_key = packs.identity.volume * 2
        self._codec = codecs.get("lzss")
        self._moving = threading.Lock()
        self._bases = BaseCache()
        self.claims = Claims()
        self.dictionaries = Dictionaries(packs, index)
        self.retiring: set[int] = set()
        """Packs under compaction: no file may start to use a record in them."""

    def digest(self, data: Bytes) -> bytes:
        return blake3(data, key=self._hash_key).digest(16)

    def locate(self, key: int) -> BlockRef | None:
        return self._log.unindexed(key) or self._layout.block(key)

    def locate_all(self, keys: Sequence[int]) -> dict[int, BlockRef]:
        """Return, by key, those of some blocks that are known."""
        return {key: ref for key in sorted(keys) if key != HOLE and (ref := self.locate(key))}

    def put_all(self, blocks: Sequence[tuple[Bytes, bool]], role: Role = Role.DATA) -> list[int]:
        """Store each (data, keep_zeros) unless a sound record of it exists, and return the keys.

        The blocks that are new take one look-up and one write between them. Any thread may call this.
        """
        digests = [
            self.digest(data) if keep_zeros or not _ZEROS.startswith(data) else b""
            for data, keep_zeros in blocks
        ]
        keys = [block_key(digest, 0) if digest else HOLE for digest in digests]
        known = self.locate_all(keys)
        unknown = {
            key: (data, digest)
            for (data, _), digest, key in zip(blocks, digests, keys, strict=True)
            if digest and key not in known
        }
        new = dict(zip(unknown, self._encode(list(unknown.values()), 0), strict=True))
        with self._log.lock:
            new = {key: record for key, record in new.items() if not self._log.unindexed(key)}
            self._log.append(role, list(new.values()), int(time.time()))
        return [
            key if not digest or (key in new and new[key].tag == digest) else self._put_again(data, digest)
            for (data, _), digest, key in zip(blocks, digests, keys, strict=True)
        ]

    def get(self, key: int, ref: BlockRef | None = None) -> bytes:
        """Return a block's plain bytes, or raise Damaged. `ref` saves a look-up, and may be out of date."""
        ref = ref or self.locate(key)
        if ref and ref.codec not in FAST_CODECS and self._layout.row_or_blank(key).dependants:
            with contextlib.suppress(Damaged):
                return self._base(key, _DEPTH)
        return self._get(key, ref, _DEPTH)

    def get_bases(self, keys: Sequence[int], depth: int = _DEPTH - 1) -> bytes:
        """Return some bases' plain bytes end to end, or raise Damaged."""
        try:
            return b"".join([self._base(key, depth) for key in keys])
        except Damaged as error:
            raise Damaged(f"a block's base can't be read: {error.strerror}") from None

    def spare(self, key: int) -> Record | None:
        """Return a base's second record, if it has one that is whole."""
        for note in self._layout.spares(key):
            with contextlib.suppress(Damaged):
                record = self._packs.read(note.pack, note.offset, note.length)
                if record.is_spare and block_key(record.tag, record.probe) == key:
                    return record
        return None

    def get_patched(self, patched: Patched[Bytes | int], size: int) -> bytearray:
        """Return the first `size` bytes of a block with its patches. Each part is given as bytes or by key."""
        layers = [
            (start, length, self.get(part) if part != HOLE else b"")
            if isinstance(part, int)
            else (start, length, part)
            for start, length, part in patched.layers(0, size)
        ]
        return overlay(layers, 0, size)

    def get_joined(self, refs: Sequence[BlockRef]) -> bytes:
        """Return some blocks' plain bytes end to end. Raise Damaged, also if a ref is out of date."""
        records: list[Record] = []
        for run in _adjacent(refs):
            records += self._packs.read_adjacent(run[0].pack, run[0].offset, [ref.length for ref in run])
        for ref, record in zip(refs, records, strict=True):
            _require_match(ref, record)
            if record.size != ref.size:
                raise Damaged("the index has the wrong size for a block")
        if any(record.bases for record in records):
            return b"".join(map(self.decode, records))
        return self._decode_joined(records, verify=False)

    def record(self, ref: BlockRef | None, mend: bool = True) -> Record:
        if not ref or ref.pack == NOWHERE:
            raise Damaged("a block's record is lost")
        record = self._packs.read(ref.pack, ref.offset, ref.length, mend=mend)
        _require_match(ref, record)
        return record

    def decode(self, record: Record, verify: bool = False, depth: int = _DEPTH) -> bytes:
        """Return a record's plain bytes. The hash is checked if asked, and wherever that is cheap or needed."""
        if not record.bases:
            return self._decode_joined([record], verify)
        if not depth:
            raise Damaged("a block's bases form a chain")
        base = self.get_bases(record.bases, depth - 1)
        try:
            codec = self.dictionaries.codec(record.codec, record.dictionary)
            data = codec.decode_against(record.payload, record.size, base)
        except codecs.CodecError as error:
            raise Damaged(f"a block does not decode: {error}") from None
        if self.digest(data) != record.tag:
            raise Damaged("a block does not match its hash")
        return data

    def replace(self, old: BlockRef, record: Record, written: int) -> bool:
        """Append another record of a block, if files still use it and it is still encoded as `old` says.

        It may have moved meanwhile: any record of a block holds the same bytes.
        """
        with self._moving:
            if current := self._replaceable(old, record):
                self._log.supersede(current, record, written, is_move=True)
            return bool(current)

    def replace_all(
        self, changes: Sequence[tuple[BlockRef, Record]], pack: int, install: Callable[[], None]
    ) -> bool:
        """Have a whole `pack` of new records installed, if `replace` would take each, and each would count there."""
        with self._moving:
            for old, record in changes:
                current = self._replaceable(old, record)
                if not current or current.pack > pack:
                    return False
            install()
            return True

    def may_depend(self, key: int, bases: Sequence[int]) -> bool:
        """Say whether a block is no base itself, and some others are fit to be its bases."""
        if key in bases or key in self.claims or self._layout.row_or_blank(key).dependants:
            return False
        for base in bases:
            ref = self._layout.live_block(base)
            pack = self._layout.pack(ref.pack) if ref else None
            if not (ref and pack and pack.sealed) or ref.base or ref.pack in self.retiring:
                return False
            if self._log.unindexed(base) or ref != self._layout.block(base):
                return False
        return True

    def restore(self, key: int, data: bytes) -> None:
        """Append a record of a block that needs no dictionary and no base."""
        digest = self.digest(data)
        probe = next(probe for probe in range(MAX_PROBE + 1) if block_key(digest, probe) == key)
        record = self._encode([(data, digest)], probe)[0]
        with self._moving:
            self._log.supersede(self.locate(key), record, int(time.time()), is_move=True)

    def retire_packs(self, numbers: Collection[int]) -> None:
        with self._moving:
            self.retiring.update(numbers)

    def retire_dictionaries(self, numbers: set[int]) -> None:
        with self._moving:
            self.dictionaries.retiring |= numbers

    def _replaceable(self, old: BlockRef, record: Record) -> BlockRef | None:
        """Return where a block lies now, if `record` may take its place. Its new bases are then claimed."""
        current = self.locate(old.key)
        if not self._layout.live_block(old.key) or not current or current.encoding != old.encoding:
            return None
        if record.bases and record.bases != old.bases:
            if not self.may_depend(old.key, record.bases):
                return None
            self.claims.add(record.bases)
        is_usable = record.dictionary in (0, old.dictionary) or self.dictionaries.is_usable(record.dictionary)
        return current if is_usable else None

    def _get(self, key: int, ref: BlockRef | None, depth: int) -> bytes:
        while True:
            try:
                return self.decode(self.record(ref), depth=depth)
            except Damaged:
                tried, ref = ref, self.locate(key)
                if ref != tried:
                    continue
                if spare := self.spare(key):
                    return self.decode(spare, verify=True)
                raise

    def _base(self, key: int, depth: int) -> bytes:
        if data := self._bases.find(key):
            return data
        ref = self.locate(key)
        if ref and ref.base:  # past the cache, where two that wait for each other would hang
            return self._get(key, ref, depth)
        return self._bases.get(key, lambda: self._get(key, ref, 0))

    def _may_share(self, key: int, record: Record) -> bool:
        """Say whether one more file may use a record that has bases, and if so, hold them for it."""
        with self._moving:
            # A dead record's bases may be gone, or have been given bases of their own.
            if self._layout.row_or_blank(key).uses <= 0:
                return False
            self.claims.add(record.bases)
            refs = [self.locate(base) for base in record.bases]
            if not all(ref and not ref.base and ref.pack not in self.retiring for ref in refs):
                return False
        bases = [self._sound_record(ref) for ref in refs if ref]
        return all(base and self._has_dictionary(base) for base in bases)

    def _is_shareable(self, key: int, record: Record) -> bool:
        return self._has_dictionary(record) and (not record.bases or self._may_share(key, record))

    def _has_dictionary(self, record: Record) -> bool:
        return not record.dictionary or self.dictionaries.is_usable(record.dictionary)

    def _put_again(self, data: Bytes, digest: bytes) -> int:
        """Store a block whose key is taken: by a sound record of it, a damaged one, or another block."""
        probe = 0
        while probe <= MAX_PROBE:
            key = block_key(digest, probe)
            ref = self.locate(key)
            try:
                with waiting.briefly():
                    record = self._sound_record(ref) if ref else None
                    if record and record.tag == digest and not self._is_shareable(key, record):
                        record = None
            except Unreachable:
                if probe < MAX_PROBE:
                    probe += 1  # it may be another block, and a write must not wait for the bucket
                    continue
                record = None
            if record and record.tag != digest:
                probe += 1  # another block has this key
                continue
            if ref and record and ref.pack not in self.retiring:
                return key
            record = record or self._encode([(data, digest)], probe)[0]
            with self._moving:
                is_current = self.locate(key) == ref
                with self._log.lock:
                    if is_current and self._log.unindexed(key) in (None, ref):
                        self._log.supersede(ref, record, int(time.time()), is_move=bool(ref))
                        return key
            # Another thread was quicker: look again.
        raise RuntimeError("five different blocks have the same keys")

    def _decode_joined(self, records: list[Record], verify: bool) -> bytes:
        codec = self.dictionaries.codec
        try:
            data = codecs.decode_joined(
                [
                    (codec(r.codec, r.dictionary) if r.codec != codecs.RAW else None, r.payload, r.size)
                    for r in records
                ]
            )
        except codecs.CodecError as error:
            raise Damaged(f"a block does not decode: {error}") from None
        start = 0
        for record in records:
            must_check = verify or record.dictionary or record.codec not in FAST_CODECS
            if must_check and self.digest(memoryview(data)[start : start + record.size]) != record.tag:
                raise Damaged("a block does not match its hash")
            start += record.size
        return data

    def _sound_record(self, ref: BlockRef) -> Record | None:
        try:
            record = self.record(ref, mend=False)
            # The others were decoded and checked before they were stored.
            if record.codec in FAST_CODECS and not (record.dictionary or record.bases):
                self.decode(record, verify=True)
            return record
        except Damaged:
            return None

    def _encode(self, blocks: list[tuple[Bytes, bytes]], probe: int) -> list[Record]:
        """Return a record for each (data, digest): raw, unless encoding saves a 128th."""
        payloads = self._codec.encode_each([(data, len(data) - 1 - len(data) // 128) for data, _ in blocks])
        return [
            Record(
                Kind.BLOCK,
                digest,
                payload or data,
                self._codec.id if payload else codecs.RAW,
                len(data),
                0,
                probe,
            )
            for (data, digest), payload in zip(blocks, payloads, strict=True)
        ]


def _require_match(ref: BlockRef, record: Record) -> None:
    if record.kind != Kind.BLOCK or block_key(record.tag, record.probe) != ref.key:
        raise Damaged("the index points at another block's record")


def _adjacent(refs: Sequence[BlockRef]) -> list[list[BlockRef]]:
    """Cut a sequence of refs wherever one's record doesn't follow the last one's."""
    runs: list[list[BlockRef]] = []
    end = None
    for ref in refs:
        if (ref.pack, ref.offset) != end:
            runs.append([])
        runs[-1].append(ref)
        end = (ref.pack, ref.offset + ref.length)
    return runs
