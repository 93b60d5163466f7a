"""A moment of a store, as a backup reads it: some packs that no longer change, and together hold a commit."""

from __future__ import annotations

from typing import NamedTuple

from ..blocks.headers import read_manifest
from ..blocks.packs import Packs, Survey
from ..format import record_table, seal
from ..format.manifest import Mark
from ..format.records import place_of
from ..model import BlockRef, Kind, Moment, Note

_VOID = bytes(2)  # over a record's marker


class PackImage(NamedTuple):
    """A pack's file as it should be: mended from its parity, or sealed if a crash left it open."""

    data: bytes
    size: int
    """Up to the end of its records."""
    digest: int
    """0 if it is damaged beyond mending."""
    places: list[BlockRef | Note]
    """Of its whole records."""
    was_mended: bool = False


class Source(NamedTuple):
    packs: Packs
    moment: Moment
    is_at_rest: bool
    """Whether it has no writer. A journal entry after the moment's is then one that a crash tore."""

    def marks(self) -> tuple[Mark, ...]:
        manifest = read_manifest(self.packs.disk)
        return manifest.marks if manifest and manifest.identity == self.packs.identity else ()

    def image(self, number: int, parity: float) -> PackImage:
        """Read a pack, or raise FileNotFoundError. One that has no seal is given `parity`."""
        try:
            survey = self.packs.survey(number)
        finally:
            self.packs.disk.close_readers()
        if survey.seal and (data := survey.restored()):
            was_mended = bool(self.moment.packs[number]) and data != survey.raw
            return PackImage(data, survey.size, survey.seal.digest, survey.places(), was_mended)
        if survey.seal or self.moment.packs[number]:
            return PackImage(bytes(survey.data), survey.size, 0, survey.places())
        return self._sealed(survey, parity)

    def _sealed(self, survey: Survey, parity: float) -> PackImage:
        """Do in memory what the next writer will do on the disk."""
        frames, data = survey.framing, bytearray(survey.raw)
        data[: len(frames.header)] = frames.header
        places = []
        for offset, record in survey.records():
            place = place_of(record, frames.number, offset)
            is_later = (
                isinstance(place, Note) and place.kind == Kind.JOURNAL and place.number > self.moment.seq
            )
            if is_later and self.is_at_rest:
                data[offset : offset + len(_VOID)] = _VOID
            else:
                places.append(place)
        if frames.version > 1:
            table = record_table.encode(places)
            data += frames.frame(table, len(data)) + table.payload
        made, trailer = seal.make(
            frames, seal.plan(len(data), parity), lambda start, length: bytes(data[start : start + length])
        )
        return PackImage(bytes(data) + trailer, made.size, made.digest, places)
