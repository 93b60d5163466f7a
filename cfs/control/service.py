"""What a store's one writer does for other processes, and for a recompressor in its own."""

from __future__ import annotations

import os
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from xxhash import xxh3_64_hexdigest

from .. import control
from ..errors import CfsError, is_full
from ..store.model import FAST_CODECS, IDLE, PURGE, THOROUGH, BlockRef, Kind
from ..store.store import CONFIG_NAME, PackSlot, Record, Store, StrPath
from ..text import describe
from ..volume import Volume
from ..volume.snapshots.schedule import Schedule
from . import snapshots
from .policy import PolicyFile

_EFFORTS = {"idle": IDLE, "thorough": THOROUGH, "purge": PURGE}
NO_DAEMON = {"state": "off", "pid": None, "reason": ""}
_STARTING = {"state": "waiting", "pid": None, "reason": "it is about to start"}
_FACTS = {
    "trained_after",
    "scrubbed_at",
    "was_scrubbed",
    "scrub_problems",
    "scrub_reached",
    "scrub_found",
    "backed_up_at",
}


class Service:
    """Entering it starts the control socket. Leaving it closes the store, or the volume over it."""

    def __init__(
        self,
        store: Store,
        policy: str,
        volume: Volume | None = None,
        point: Path | None = None,
        yields: bool = False,
        policy_source: StrPath | None = None,
    ) -> None:
        """A mount follows the edits of `policy_source`, or else of the store's own policy."""
        self._store = store
        self._policy_source = os.fspath(policy_source or store.path / CONFIG_NAME)
        self._policy = PolicyFile(store, policy, self._policy_source if point and store.writable else None)
        self._volume = volume
        self._point = point
        self._yields = yields
        self._server: control.Server | None = None
        self._schedule = Schedule(store, volume.snapshots) if volume and point and store.writable else None
        self._calls = 0
        self._calm = threading.Condition()
        self._closed = threading.Event()
        self._failure: str | None = None
        self._daemon: dict[str, Any] = NO_DAEMON
        self._swapped: set[int] = set()
        self.expects_daemon = False
        self.leaving = False
        self.wanted = threading.Event()
        """Set when another process asks for a store that this one `yields`."""

    def __enter__(self) -> Service:
        try:
            if self._store.writable:
                self._server = control.Server(self._store.path, self.handle)
                self._store.before_unlock(self._server.withdraw)
            self._policy.start()
            if self._schedule:
                self._schedule.start()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self.leaving = True
        try:
            self._policy.stop()
            self._store.stop_upkeep()
            if self._schedule:
                self._schedule.stop()
            with self._calm:
                self._calm.wait_for(lambda: not self._calls)
            (self._volume or self._store).close()
        except BaseException as error:
            self._failure = f"the last changes could not be stored: {describe(error)}"
            raise
        finally:
            self._closed.set()
            if self._server:
                self._server.close()

    def handle(self, request: str, arguments: dict[str, Any], data: bytes) -> Any:
        if request == "release":
            self.wanted.set()
            return self.leaving or self._yields
        if request == "bucket":  # also while the last upload is under way
            status = self._store.bucket_status()
            return status and vars(status)
        if request == "await_close":
            self._closed.wait()
            if self._failure:
                raise CfsError(self._failure)
            return None
        method: Callable[..., Any] | None = getattr(self, f"_do_{request}", None)
        if not method:
            raise CfsError(f"the mount does not know the request {request!r}; mount it again with this cfs")
        with self._calm:
            if self.leaving:
                raise control.WriterGone("the store is being closed")
            self._calls += 1
        try:
            return method(data, **arguments) if data else method(**arguments)
        finally:
            with self._calm:
                self._calls -= 1
                self._calm.notify_all()

    def _do_status(self) -> dict[str, Any]:
        pid, absent = self._daemon["pid"], _STARTING if self.expects_daemon else NO_DAEMON
        return {
            "mount_pid": os.getpid() if self._point else None,
            "mount_point": os.fspath(self._point) if self._point else None,
            "quiet_for": time.monotonic() - self._volume.state.last_used if self._volume else None,
            "commits": self._store.commits,
            "daemon": self._daemon if pid and os.path.exists(f"/proc/{pid}") else absent,
        }

    def _do_health(self) -> dict[str, Any]:
        return self._do_status() | {
            "free": self._store.room().free,
            "failed": self._store.is_failed,
            "policy_file": self._policy_source,
            "policy_error": self._policy.error,
            "needs_remount": self._policy.needs_remount,
        }

    def _do_report(self, state: str, pid: int, reason: str) -> None:
        self._daemon = {"state": state, "pid": pid, "reason": reason}

    def _do_policy(self) -> str:
        return self._policy.text

    def _do_await_policy(self, seen: str) -> None:
        self._policy.await_change(seen)

    def _do_adopt_policy(self, policy: str) -> None:
        """Have every file looked at again if the daemon's policy is not the one that the agenda was made by."""
        fingerprint = xxh3_64_hexdigest(policy.encode())
        if self._store.facts().policy != fingerprint:
            self._store.hints().replan()
            self._store.remember(policy=fingerprint)

    def _do_commit(self) -> None:
        if not self._store.is_failed:  # a store that has failed can still be looked at
            self._store.commit()
        swapped, self._swapped = self._swapped, set()
        if swapped:
            self._store.records_changed(swapped)

    def _do_await_commit(self, seen: int, seconds: float) -> None:
        self._store.await_commit(seen, seconds)

    def _do_snapshot(self, **arguments: Any) -> dict[str, Any] | None:
        if not self._volume:
            raise CfsError("the store is being recompressed; try again once that has ended")
        return snapshots.perform(self._volume, **arguments)

    def _do_update_index(self) -> None:
        self._store.update_index()

    def _do_rebuild_index(self) -> None:
        self._store.rebuild_index()

    def _do_hold_moment(self, pid: int) -> tuple[int, list[tuple[int, int]], bool]:
        moment = self._store.hold_moment(pid)
        return moment.seq, list(moment.packs.items()), moment.lacks_changes

    def _do_release_moment(self, pid: int) -> None:
        self._store.release_moment(pid)

    def _do_fold(self, ino: int, numbers: list[int]) -> None:
        for number in numbers:
            self._store.fold(ino, number)

    def _do_swap(
        self,
        payload: bytes,
        ino: int,
        old: list[int],
        tag: str,
        probe: int,
        codec: int,
        dictionary: int,
        bases: list[int],
    ) -> bool:
        """Store a block's new record if the old one is still the one in use, and say whether it was."""
        ref = BlockRef(*old)
        record = Record(
            Kind.BLOCK, bytes.fromhex(tag), payload, codec, ref.size, dictionary, probe, tuple(bases)
        )
        try:
            if not self._store.replace_block(ref, record):
                return False
        except OSError as error:
            if is_full(error):
                raise CfsError(
                    "the backing disk is too full to recompress; free a little space first"
                ) from None
            raise
        self._note_swap(ino, codec)
        return True

    def _do_reserve_slot(self) -> PackSlot:
        return self._store.reserve_slot()

    def _do_release_slots(self, numbers: list[int]) -> None:
        for number in numbers:
            self._store.release_slot(number)

    def _do_adopt(self, number: int, olds: list[tuple[int, list[int]]]) -> list[tuple[int, int]]:
        """As `swap`, for a worker's pack. Each of `olds` is an inode number and a block's old place."""
        refs = [(ino, BlockRef(*old)) for ino, old in olds]
        lengths = self._store.adopt_pack(number, [ref for _, ref in refs])
        news = self._store.locate_blocks([key for key, length in lengths.items() if length])
        for ino, ref in refs:
            if new := news.get(ref.key):
                self._note_swap(ino, new.codec)
        return list(lengths.items())

    def _note_swap(self, ino: int, codec: int) -> None:
        if ino and ino not in self._swapped and codec not in FAST_CODECS:
            self._store.hints().cool(ino)  # only reads from now on show that the move was a mistake
        self._swapped.add(ino)

    def _do_hints(self, hints: list[tuple[int, int, str | None]]) -> None:
        self._store.hints().set_all(
            [(key, tried, None if sketch is None else bytes.fromhex(sketch)) for key, tried, sketch in hints]
        )

    def _do_reviewed(self, keys: list[int]) -> None:
        self._store.hints().set_reviewed(keys)

    def _do_settle(self, bucket: int, seen_gain: int, due: float | None, gain: int) -> None:
        self._store.hints().settle(bucket, seen_gain, due, gain)

    def _do_add_dictionary(self, content: bytes) -> int:
        number = self._store.add_dictionary(content)
        self._store.hints().replan()
        return number

    def _do_remember(self, **facts: float) -> None:
        self._store.remember(**{name: facts[name] for name in facts.keys() & _FACTS})

    def _do_compact(self, effort: str) -> None:
        self._do_commit()
        self._store.compact(_EFFORTS[effort], self.wanted.is_set if self._yields else lambda: False)
