"""The manifest: which packs made up the store at some commit."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from ...errors import Damaged
from ..model import Kind
from . import tables
from .records import PACK_HEADER_SIZE, Framing, Identity, PackHeader, Record, parse_pack_header

_LAYOUT = ("nn", "nnn", "nns", "nn")  # the commit, the packs, the features and the marks
_NUMBER = 0  # in its header, where a pack has its own


class ListedPack(NamedTuple):
    number: int
    size: int
    """Up to the end of its records."""
    digest: int
    """Of its seal, or 0 if it had none yet."""


class Feature(NamedTuple):
    """The name of a bit in the packs' flags, so that a release that lacks the feature can say what it is."""

    bit: int
    required: int
    name: bytes


class Mark(NamedTuple):
    """A random number that a writer drew at some commit. Copies that go their own ways draw different ones."""

    seq: int
    number: int


@dataclass(frozen=True)
class Manifest:
    identity: Identity
    seq: int
    """The last journal entry that the packs held."""
    packs: Mapping[int, ListedPack] = field(default_factory=dict)
    exact: bool = False
    """Whether packs that it doesn't name are to be ignored. In a copy, they belong to an unfinished update."""
    features: tuple[Feature, ...] = ()
    marks: tuple[Mark, ...] = ()
    """The last few, the oldest first."""


def encode(manifest: Manifest) -> bytes:
    sections = (
        [(manifest.seq, int(manifest.exact))],
        sorted(manifest.packs.values()),
        list(manifest.features),
        list(manifest.marks),
    )
    record = Record(Kind.TABLE, bytes(16), tables.pack_sections(_LAYOUT, sections))
    frames = Framing(manifest.identity, _NUMBER)
    return frames.header + frames.frame(record, PACK_HEADER_SIZE) + record.payload


def header_of(data: bytes) -> PackHeader | None:
    return parse_pack_header(data[:PACK_HEADER_SIZE])


def decode(data: bytes) -> Manifest:
    """Return the manifest that `encode` wrote, or raise Damaged."""
    header = header_of(data)
    body = memoryview(data)[PACK_HEADER_SIZE:]
    record = header and Framing(header.identity, _NUMBER).parse(body, PACK_HEADER_SIZE)
    if not header or not record:
        raise Damaged("the manifest is damaged")
    rows = {1: ListedPack, 2: Feature, 3: Mark}
    commit, packs, features, marks = tables.unpack_sections(_LAYOUT, record.payload, rows)
    if len(commit) != 1:
        raise Damaged("the manifest is damaged")
    seq, exact = commit[0]
    listed = {pack.number: pack for pack in packs}
    return Manifest(header.identity, seq, listed, bool(exact), tuple(features), tuple(marks))
