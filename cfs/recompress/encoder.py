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
_CLEAR_WIN = 0.25  # of a block's length in `lzss`; no codec comes near this without a base
_WORTH_A_BASE = 0.96  # of its length without one: a base slows its reads, and adds to what can harm it
_BASE_PRICE = 12  # bytes: a base's key is stored three times, but a block that has one needs no sketch
_LARGE = 32 << 10  # from here on, a block teaches its codec more than a base with no long stretches would
_COPY_PRICE = 9  # bytes of `lzss` that a copy must save: it takes some itself, and breaks the codec's context


class Encoded(NamedTuple):
    payload: bytes
    dictionary: int
    has_base: bool = False


class WrongEncoding(Exception):
    """A codec's payload did not decode to its input: a bug, or faulty memory."""


class Encoder:
    """Threads may share one."""

    def __init__(self, dictionaries: Mapping[int, bytes]) -> None:
        self.dictionaries = dictionaries
        self._codecs: dict[tuple[str, int], Codec] = {}

    def smallest(
        self,
        data: bytes,
        codec: codecs.Spec,
        most: int,
        verify: bool = True,
        base: bytes = b"",
        dictionary: int = 0,
    ) -> tuple[codecs.Spec, Encoded | None]:
        """As `encode`, but against `base` or in a codec for pictures or sound if that does better.

        It says which codec was used. `dictionary` is the base's own, which spares a choice, and a reader a second.
        """
        used, encoded = codec, None
        if base and self._may_gain(data, base):
            encoded = self._against(data, codec, most, base, dictionary)
        if not encoded or len(encoded.payload) > _CLEAR_WIN * len(self._codec("lzss", 0).encode(data)):
            if encoded:
                most = min(most, int((len(encoded.payload) + _BASE_PRICE) / _WORTH_A_BASE))
            alone = self.encode(data, codec, most, verify=False)
            if found := media.best_stand_in(data, codec.name, len(alone.payload) - 1 if alone else most):
                used, alone = found[0], Encoded(found[1], 0)
            encoded = alone or encoded
        if encoded and verify:
            self._verify(data, used, encoded, base)
        return used, encoded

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

    def _may_gain(self, data: bytes, base: bytes) -> bool:
        """Tables and markup share many short stretches by chance. Rule those out without encoding twice."""
        if len(data) < _LARGE:
            return True
        lzss, (gaps, copies) = self._codec("lzss", 0), codecs.gaps(data, base)
        return len(lzss.encode(gaps)) + _COPY_PRICE * copies <= len(lzss.encode(data))

    def _against(
        self, data: bytes, codec: codecs.Spec, most: int, base: bytes, dictionary: int
    ) -> Encoded | None:
        dictionary = dictionary if dictionary in self.dictionaries else self._choose(data)
        payload = self._codec(codec.name, dictionary).encode_against(data, base, max(0, most))
        return Encoded(payload, dictionary, has_base=True) if payload else None

    def _verify(self, data: bytes, codec: codecs.Spec, encoded: Encoded, base: bytes = b"") -> None:
        primed, payload = self._codec(codec.name, encoded.dictionary), encoded.payload
        with contextlib.suppress(codecs.CodecError):
            if data == (
                primed.decode_against(payload, len(data), base)
                if encoded.has_base
                else primed.decode(payload, len(data))
            ):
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
