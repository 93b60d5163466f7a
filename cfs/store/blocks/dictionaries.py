"""Codecs by id, primed with the store's dictionaries."""

from __future__ import annotations

import contextlib
import functools
import threading

from ... import codecs
from ...errors import Damaged
from ..index import Index
from ..model import Kind
from .notes import read_content
from .packs import Packs

_PRIMED = 8  # codecs kept primed; a model can take tens of megabytes


class Dictionaries:
    """An id is never given out twice, so nothing cached here goes stale."""

    def __init__(self, packs: Packs, index: Index) -> None:
        self._packs = packs
        self._index = index
        self._lock = threading.Lock()
        self._plain = functools.cache(codecs.by_id)
        self._primed = functools.lru_cache(_PRIMED)(
            lambda codec, number: codecs.by_id(codec, self.content(number))
        )
        self.content = functools.lru_cache(_PRIMED)(self._read)
        self.retiring: set[int] = set()
        """No block may start to use these."""

    def numbers(self) -> list[int]:
        return sorted({note.number for note in self._index.layout.notes(Kind.DICTIONARY)})

    def readable(self) -> dict[int, bytes]:
        """Return, by number, the content of each that is not lost."""
        found = {}
        for number in self.numbers():
            with contextlib.suppress(Damaged):
                found[number] = self.content(number)
        return found

    def codec(self, codec: int, dictionary: int) -> codecs.Codec:
        if not dictionary:
            return self._plain(codec)
        with self._lock:  # so that two threads don't both pay for priming
            return self._primed(codec, dictionary)

    def is_usable(self, number: int) -> bool:
        if number in self.retiring or not self._index.layout.notes(Kind.DICTIONARY, number):
            return False
        try:
            return bool(self.content(number))
        except Damaged:
            return False

    def _read(self, number: int) -> bytes:
        try:
            return read_content(self._packs, self._index.layout.notes(Kind.DICTIONARY, number))
        except Damaged:
            raise Damaged(f"dictionary {number} is lost") from None
