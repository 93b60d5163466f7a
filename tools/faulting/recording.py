"""Recording what a store does to its disk, and making the states that a power cut could leave."""

from __future__ import annotations

import random
import shutil
import traceback
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from cfs.codecs import Bytes
from cfs.store.backend.folder import DRAFT, MANIFEST, Folder, pack_name
from cfs.store.index import NAME, file

Files = dict[str, bytes]
"""By path from the store's folder."""

_SECTORS = (512, 4096)


class Event(NamedTuple):
    kind: str
    pack: int = 0
    at: int = 0
    """A write's offset, a truncation's size, or a renamed pack's new number."""
    data: bytes = b""


class Recording:
    """`omit` is a kind of event and a function: such events are lost while that function is running."""

    def __init__(self, store: Path, omit: tuple[str, str] | None = None, with_index: bool = True) -> None:
        """Other threads may write only if it is not `with_index`."""
        self._store = store
        self._with_index = with_index
        self._omit = omit
        self._omitted: list[int] = []
        disk = Folder(store)
        numbers = [n for n in (MANIFEST, DRAFT, *disk.numbers()) if disk.exists(n)]
        self._first = {n: (store / "packs" / pack_name(n)).read_bytes() for n in numbers}
        self.events: list[Event] = []
        self.indexes: list[tuple[int, Files]] = []
        """Each state of the index, and how many events came before it."""
        self.note_index()

    def make_backend(self, store: Path) -> Folder:
        return _RecordingDisk(store, self)

    def add(self, event: Event) -> None:
        if event.kind != "write":
            self.note_index()
        if self._omit and event.kind == self._omit[0]:
            callers = {frame.f_code.co_name for frame, _ in traceback.walk_stack(None)}
            if self._omit[1] in callers:
                self._omitted.append(len(self.events))
                return
        self.events.append(event)

    def note_index(self) -> None:
        parts = file.parts(self._store / NAME) if self._with_index else []
        files = {part.name: part.read_bytes() for part in parts}
        if not self.indexes or files != self.indexes[-1][1]:
            self.indexes.append((len(self.events), files))

    def moments(self, count: int, rng: random.Random) -> list[int]:
        """Choose when to cut the power, mostly just before a sync or a delete, where most is at stake."""
        weights = [1 if event.kind == "write" else 6 for event in self.events]
        for place in self._omitted:  # so that few states are needed to show what an omission does
            for moment in [n for n in range(place, len(weights)) if weights[n] > 1][:2]:
                weights[moment] = 1000
        return sorted(rng.choices(range(len(weights) + 1), [*weights, 6], k=count))

    def crashes(self, moments: list[int], rng: random.Random) -> Iterator[tuple[int, Files]]:
        """Yield, for each of some rising counts of events, a state that a power cut after them could leave."""
        medium, done = _Medium(self._first), 0
        for moment in moments:
            for event in self.events[done:moment]:
                medium.apply(event)
            done = moment
            # SQLite syncs its log seldom, so the index may be as it was at any earlier time.
            past = [files for since, files in self.indexes if since <= moment]
            index = rng.choice([past[-1], rng.choice(past[-4:]), rng.choice(past), {}])
            yield moment, medium.after_power_cut(rng) | index


def lay_out(store: Path, files: Files) -> None:
    shutil.rmtree(store, ignore_errors=True)
    (store / "packs").mkdir(parents=True)
    for name, content in files.items():
        (store / name).write_bytes(content)


class _RecordingDisk(Folder):
    """It really syncs nothing, since no test's machine loses power."""

    def __init__(self, store: Path, recording: Recording) -> None:
        super().__init__(store)
        self._add = recording.add

    def create(self, number: int) -> None:
        self._add(Event("create", number))
        super().create(number)

    def write(self, number: int, offset: int, parts: Iterable[Bytes]) -> None:
        data = b"".join(parts)
        self._add(Event("write", number, offset, data))
        super().write(number, offset, [data])

    def truncate(self, number: int, size: int) -> None:
        self._add(Event("truncate", number, size))
        super().truncate(number, size)

    def sync(self, number: int) -> None:
        self._add(Event("sync", number))

    def sync_names(self) -> None:
        self._add(Event("sync_names"))

    def rename(self, number: int, new_number: int) -> None:
        self._add(Event("rename", number, new_number))
        super().rename(number, new_number)

    def delete(self, number: int) -> None:
        self._add(Event("delete", number))
        super().delete(number)

    def set_aside(self, number: int) -> None:
        self._add(Event("delete", number))
        super().set_aside(number)


@dataclass
class _File:
    durable: bytes = b""
    pending: list[Event] = field(default_factory=list)

    def after(self, events: list[Event]) -> bytes:
        data = bytearray(self.durable)
        for event in events:
            data.extend(bytes(max(0, event.at - len(data))))
            end = event.at + len(event.data) if event.kind == "write" else len(data)
            data[event.at : end] = event.data
        return bytes(data)

    def after_power_cut(self, rng: random.Random) -> bytes:
        if not self.pending:
            return self.durable
        fate = rng.choice(["dropped", "kept", "torn", "writes", "writes", "sectors", "sectors"])
        survival = rng.choice([0.5, 0.8, 0.95])
        if fate in ("dropped", "kept"):
            return self.after(self.pending if fate == "kept" else [])
        if fate == "writes":
            return self.after([event for event in self.pending if rng.random() < survival])
        data = bytearray(self.after(self.pending))
        if fate == "torn":
            return bytes(data[: rng.randint(min(len(self.durable), len(data)), len(data))])
        # The file has grown, but some sectors hold zeros or what the disk had there before.
        before = self.durable + (bytes(len(data)) if rng.random() < 0.5 else rng.randbytes(len(data)))
        sector = rng.choice(_SECTORS)
        for start in range(0, len(data), sector):
            if rng.random() >= survival:
                end = min(start + sector, len(data))
                data[start:end] = before[start:end]
        return bytes(data)


class _Medium:
    """A folder in which only a file's sync makes its bytes durable, and only the folder's its name."""

    def __init__(self, packs: dict[int, bytes]) -> None:
        self._names = {number: _File(content) for number, content in packs.items()}
        self._durable = dict(self._names)
        self._pending: list[dict[int, _File | None]] = []

    def apply(self, event: Event) -> None:
        if event.kind in ("write", "truncate"):
            self._names[event.pack].pending.append(event)
        elif event.kind == "sync":
            synced = self._names[event.pack]
            synced.durable, synced.pending = synced.after(synced.pending), []
        elif event.kind == "sync_names":
            self._durable, self._pending = dict(self._names), []
        else:
            change = {event.pack: _File() if event.kind == "create" else None}
            if event.kind == "rename":
                change[event.at] = self._names[event.pack]
            self._pending.append(change)
            self._names = _changed(self._names, change)

    def after_power_cut(self, rng: random.Random) -> Files:
        names = self._durable
        for change in self._pending:
            if rng.random() < 0.7:
                names = _changed(names, change)
        return {f"packs/{pack_name(number)}": held.after_power_cut(rng) for number, held in names.items()}


def _changed(names: dict[int, _File], change: dict[int, _File | None]) -> dict[int, _File]:
    return {number: held for number, held in {**names, **change}.items() if held}
