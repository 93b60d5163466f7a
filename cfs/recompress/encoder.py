"""Re-encoding one block, and proving that the result decodes to the same bytes."""

from __future__ import annotations

import contextlib
from collections.abc import Mapping
from typing import NamedTuple

from .. import codecs
from ..codecs import Codec
from . import media

_TASTE = 4096  # bytes of a block on which the dictionaries are compared
_TASTE_CODEC = "ppm"  # quick to prime and to run, and it ranks dictionaries as the others do
_WORTH_PRIMING = 0.99


class Encoded(NamedTuple):
    payload: bytes
    dictionary: int


class WrongEncoding(Exception):
    """A codec's payload did not decode to its input: a bug, or faulty memory."""


class Encoder:
    """Threads may share one."""

    def __init__(self, dictionaries: Mapping[int, bytes]) -> None:
        self.dictionaries = dictionaries
        self._codecs: dict[tuple[str, int], Codec] = {}

    def smallest(
        self, data: bytes, codec: codecs.Spec, most: int, verify: bool = True
    ) -> tuple[codecs.Spec, Encoded | None]:
        """As `encode`, but a codec for pictures or sound stands in if it does better. Says which was used."""
        encoded = self.encode(data, codec, most, verify=False)
        if found := media.best_stand_in(data, codec.name, len(encoded.payload) - 1 if encoded else most):
            codec, encoded = found[0], Encoded(found[1], 0)
        if encoded and verify:
            self._verify(data, codec, encoded)
        return codec, encoded

    def encode(self, data: bytes, codec: codecs.Spec, most: int, verify: bool = True) -> Encoded | None:
        """Return `data` in at most `most` bytes, with the dictionary that suits it, or None if it won't fit."""
        dictionary = self._choose(data) if codec.takes_dictionary else 0
        payload = self._codec(codec.name, dictionary).encode_within(data, most) if most > 0 else None
        if payload is None:
            return None
        encoded = Encoded(payload, dictionary)
        if verify:
            self._verify(data, codec, encoded)
        return encoded

    def _verify(self, data: bytes, codec: codecs.Spec, encoded: Encoded) -> None:
        with contextlib.suppress(codecs.CodecError):
            if self._codec(codec.name, encoded.dictionary).decode(encoded.payload, len(data)) == data:
                return
        raise WrongEncoding(f"{codec.name} did not give back what it was given")

    def _choose(self, data: bytes) -> int:
        if not self.dictionaries:
            return 0
        taste = data[:_TASTE]
        sizes = {number: len(self._codec(_TASTE_CODEC, number).encode(taste)) for number in self.dictionaries}
        best = min(sizes, key=sizes.__getitem__)
        return best if sizes[best] < _WORTH_PRIMING * len(self._codec(_TASTE_CODEC, 0).encode(taste)) else 0

    def _codec(self, name: str, dictionary: int) -> Codec:
        found = self._codecs.get((name, dictionary))
        return found or self._codecs.setdefault(
            (name, dictionary), codecs.get(name, dictionary=self.dictionaries.get(dictionary))
        )
