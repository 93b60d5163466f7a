"""Damage that a read, a scrub or a check has met, kept so that `cfs status` can tell of it without looking for it.

The writer notes it in the store. A reader must write nothing there, so it notes it in its user's state folder.
Each line of either file is a JSON object. They are only hints: losing them loses nothing that fsck can't find.
"""

from __future__ import annotations

import contextlib
import json
import os
import threading
import time
from collections.abc import Collection
from dataclasses import dataclass, field
from pathlib import Path

from xxhash import xxh3_64_hexdigest

from ...machine import state_folder
from ..backend.ownership import give_to_owner

_NAME = "damage.jsonl"
_LARGEST = 4 << 20  # bytes, after which reads add nothing


@dataclass
class Known:
    problems: list[str] = field(default_factory=list)
    lost_keys: set[int] = field(default_factory=set)
    """Of blocks that could not be read. They may have been mended or deleted since."""
    checked_at: float = 0.0
    """When the last whole check that was noted began. It outdates the problems met before it."""


class KnownDamage:
    def __init__(self, store: Path, volume_id: bytes, is_writer: bool) -> None:
        self._store = store
        self._is_writer = is_writer
        self._name = xxh3_64_hexdigest(os.fsencode(store) + volume_id)  # a copy of a store has its own damage
        self._known: Known | None = None
        self._lock = threading.Lock()

    def load(self) -> Known:
        entries = []
        for path in (self._path(True), self._path(False)):
            with contextlib.suppress(OSError):
                for line in path.read_bytes().splitlines():
                    with contextlib.suppress(ValueError, KeyError, TypeError):  # a crash may have cut it
                        row = json.loads(line)
                        entries.append((float(row["time"]), row["whole"], row["problems"], row["lost"]))
        known = Known()
        for when, is_whole, problems, lost in sorted(entries):
            if is_whole:
                known.problems, known.checked_at = [], when
            known.problems = list(dict.fromkeys(known.problems + problems))
            known.lost_keys.update(lost)
        return known

    def note(self, problems: Collection[str] = (), lost_keys: Collection[int] = ()) -> None:
        """Any thread may call this, and it never fails."""
        with self._lock:
            known = self._known = self._known or self.load()
            new = [problem for problem in problems if problem not in known.problems]
            lost = set(lost_keys) - known.lost_keys
            known.problems += new
            known.lost_keys |= lost
            if new or lost:
                self._write(time.time(), False, new, lost)

    def note_check(self, began: float, problems: Collection[str], lost_keys: Collection[int]) -> None:
        """Take note of all that a whole check found."""
        with self._lock:
            self._known = None
            self._write(began, True, problems, lost_keys)

    def _write(self, when: float, is_whole: bool, problems: Collection[str], lost: Collection[int]) -> None:
        path = self._path(self._is_writer)
        line = json.dumps({"time": when, "whole": is_whole, "problems": list(problems), "lost": list(lost)})
        with contextlib.suppress(OSError):
            if not self._is_writer:
                path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            descriptor = os.open(path, os.O_WRONLY | os.O_APPEND | os.O_CREAT | os.O_NOFOLLOW, 0o600)
            with open(descriptor, "a", encoding="ascii") as file:
                if self._is_writer:
                    give_to_owner(self._store, descriptor)
                is_long = os.fstat(descriptor).st_size > _LARGEST
                if is_long and is_whole:
                    file.truncate(0)
                if is_whole or not is_long:
                    file.write(f"\n{line}")

    def _path(self, in_store: bool) -> Path:
        return self._store / _NAME if in_store else state_folder() / "damage" / f"{self._name}.jsonl"
