"""The codec registry: `get(name, **options)` gives an object with `encode` and `decode`."""

from __future__ import annotations

import difflib
from collections.abc import Iterable
from typing import Literal, NamedTuple

from . import _native

__all__ = ["Codec", "CodecError", "get", "names"]

Bytes = bytes | bytearray | memoryview

MAX_INPUT = 4 << 20
RAW = 0
"""The id in a record whose payload is the plain bytes."""

# The shortest stretch that is copied from a base, and how many of its bytes are learned for each new one.
_DELTA_OPTIONS = {"lzh": (96, 16), "ppm": (64, 16), "mix": (128, 16)}


class CodecError(ValueError):
    """An unknown codec or option, an input that is too large, or a malformed payload."""


class Option(NamedTuple):
    name: str
    standard: int
    least: int
    most: int


class Spec(NamedTuple):
    """What a kernel says of itself."""

    name: str
    id: int
    summary: str
    options: tuple[Option, ...]
    takes_dictionary: bool
    group: Literal["tier", "media", "paper"]
    """A media codec is one for pictures or sound."""

    @property
    def from_paper(self) -> bool:
        return self.group == "paper"

    @property
    def takes_base(self) -> bool:
        return self.name in _DELTA_OPTIONS


SPECS = {
    name: Spec(name, number, summary, tuple(Option(*option) for option in options), primes, group)
    for name, number, summary, options, primes, group in _native.KERNELS
}
_NAMES = {spec.id: spec.name for spec in SPECS.values()}


class Codec:
    """A codec with its options and dictionary fixed. Threads may share one."""

    def __init__(self, spec: Spec, options: tuple[int, ...], dictionary: bytes | None) -> None:
        self.name = spec.name
        self.id = spec.id
        self._options = options
        try:
            self._primed = _native.prime(spec.id, bytes(dictionary)) if dictionary else None
        except ValueError as error:
            raise CodecError(str(error)) from None

    def encode(self, data: Bytes) -> bytes:
        """Return the payload for up to 4 MiB of data. It may be longer than the data."""
        size = memoryview(data).nbytes
        if not size:
            return b""
        capacity = size + size // 2 + 1024
        while (payload := self.encode_within(data, capacity)) is None:
            capacity *= 4
        return payload

    def encode_within(self, data: Bytes, capacity: int) -> bytes | None:
        """Return the payload, or None if it would be longer than `capacity`."""
        return self.encode_each(((data, capacity),))[0]

    def encode_each(self, inputs: Iterable[tuple[Bytes, int]]) -> list[bytes | None]:
        """As `encode_within` for each (data, capacity)."""
        try:
            return _native.encode_each(self.id, tuple(inputs), self._options, self._primed)
        except ValueError as error:
            raise CodecError(f"{self.name}: {error}") from None

    def decode(self, payload: Bytes, size: int) -> bytes:
        """Return the `size` bytes that `payload` holds, or raise CodecError."""
        if size == 0 and not payload:
            return b""
        try:
            return _native.decode_joined(((self.id, payload, size, self._primed),))
        except ValueError as error:
            raise CodecError(f"{self.name}: {error}") from None

    def encode_against(self, data: Bytes, base: Bytes, capacity: int) -> bytes | None:
        """As `encode_within`, for data that is much like `base`. Only `lzh`, `ppm` and `mix` can."""
        least_copy, effort = _DELTA_OPTIONS.get(self.name, (0, 0))
        try:
            return _native.encode_delta(self.id, data, base, capacity, least_copy, effort, self._primed)
        except ValueError as error:
            raise CodecError(f"{self.name}: {error}") from None

    def decode_against(self, payload: Bytes, size: int, base: Bytes) -> bytes:
        """Return the `size` bytes that `encode_against` was given with the same base, or raise CodecError."""
        try:
            return _native.decode_delta(self.id, payload, size, base, self._primed)
        except ValueError as error:
            raise CodecError(f"{self.name}: {error}") from None


def decode_joined(pieces: Iterable[tuple[Codec | None, Bytes, int]]) -> bytes:
    """Decode each (codec, payload, size) into one result. With no codec, the payload is the plain bytes."""
    described = tuple(
        [
            (codec.id, payload, size, codec._primed) if codec else (RAW, payload, size, None)
            for codec, payload, size in pieces
        ]
    )
    try:
        return _native.decode_joined(described)
    except ValueError as error:
        raise CodecError(str(error)) from None


def gaps(data: bytes, base: bytes) -> tuple[bytes, int]:
    """Return what is left of `data` without the stretches that it could copy from `base`, and how many those are."""
    return _native.gaps(data, base)


class Likeness(NamedTuple):
    samples: int
    """Not 0 for sound or a grey or colour picture: then about the bytes that plain differences would take."""
    bilevel: bool


def recognise(data: Bytes) -> Likeness:
    """Guess, in microseconds, whether a block is of a kind that the media codecs are for."""
    return Likeness(*_native.recognise(data))


def names() -> list[str]:
    """Return every codec's name, the tier codecs first."""
    return list(SPECS)


def spec_of(name: str) -> Spec:
    if name not in SPECS:
        nearest = difflib.get_close_matches(str(name).lower(), SPECS, n=1, cutoff=0.4)
        hint = f"did you mean {nearest[0]!r}?" if nearest else "`cfs codecs` lists them"
        raise CodecError(f"no codec is called {name!r}; {hint}")
    return SPECS[name]


def get(name: str, *, dictionary: bytes | None = None, **options: int) -> Codec:
    """Return the codec called `name`. A payload made with a dictionary needs the same one to decode."""
    spec = spec_of(name)
    known = [option.name for option in spec.options]
    for key in options.keys() - known:
        raise CodecError(f"{name} has no option {key!r}; it has {', '.join(known) or 'none'}")
    values = tuple(options.get(option.name, option.standard) for option in spec.options)
    for option, value in zip(spec.options, values, strict=True):
        if not isinstance(value, int) or not option.least <= value <= option.most:
            raise CodecError(f"{name}: {option.name} must be {option.least} to {option.most}, not {value!r}")
    return Codec(spec, values, dictionary)


def by_id(number: int, dictionary: bytes | None = None) -> Codec:
    """Return the codec that decodes records marked `number`."""
    if number not in _NAMES:
        raise CodecError(f"no codec has id {number}; a newer cfs may have written it")
    return get(_NAMES[number], dictionary=dictionary)


def name_of(number: int) -> str:
    return "raw" if number == RAW else _NAMES.get(number, f"codec-{number}")
