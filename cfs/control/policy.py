"""Following edits of a mount's policy file."""

from __future__ import annotations

import contextlib
import dataclasses
import logging
import os
import threading

from .. import config as configuration
from ..config import Config, ConfigError
from ..store.store import Store, StrPath
from .inotify import Watch

log = logging.getLogger(__name__)

_SETTLING = 0.3  # seconds for which a file must stay as it is: an editor may empty it, and then write it
_FIXED = ("store", "cache", "remote")
"""The sections that are read only when a store is opened."""


def _fixed_keys_changed(old: Config, new: Config) -> list[str]:
    return [
        f"{section}.{key}"
        for section in _FIXED
        for key, value in vars(getattr(old, section)).items()
        if getattr(getattr(new, section), key) != value
    ]


class PolicyFile:
    def __init__(self, store: Store, text: str, source: StrPath | None) -> None:
        """`text` is the policy that the store was opened with. With no `source`, it stays."""
        self._store = store
        self._source = source
        self._stopping = threading.Event()
        self._changed = threading.Condition()
        self._first_text = text
        self.text = text
        """Of the policy in force."""
        self.error: str | None = None
        """Why the file's is not."""
        self.needs_remount: list[str] = []

    def start(self) -> None:
        # A pipe, as in `--config <(...)`, can't be read again.
        if self._source and (os.path.isfile(self._source) or not self.text):
            threading.Thread(target=self._watch, args=(self._source,), name="policy", daemon=True).start()

    def stop(self) -> None:
        with self._changed:
            self._stopping.set()
            self._changed.notify_all()

    def await_change(self, seen: str) -> None:
        """Return once `text` is no longer `seen`, or after `stop`."""
        with self._changed:
            self._changed.wait_for(lambda: self.text != seen or self._stopping.is_set())

    def _watch(self, source: StrPath) -> None:
        seen: object = object() if self.text else None  # a store need not have a policy
        with contextlib.closing(Watch(source)) as watch:
            while not self._stopping.is_set():
                watch.renew()
                if (now := _signature(source)) == seen:
                    watch.wait()
                elif not self._stopping.wait(_SETTLING) and _signature(source) == now:
                    seen = now
                    self._read(source)

    def _read(self, source: StrPath) -> None:
        try:
            text = configuration.read_text(source)
            config = None if text == self.text else configuration.parse(text, source)
        except ConfigError as error:
            self.error = str(error)
            log.error("the earlier policy stays in force: %s", error)
            return
        self.error = None
        if not config:
            return
        old = self._store.config  # not what its text says, where a bucket's cache has made packs smaller
        self.needs_remount = _fixed_keys_changed(configuration.parse(self._first_text, source), config)
        with self._changed:
            self.text = text
            self._changed.notify_all()
            self._store.set_policy(
                dataclasses.replace(config, **{name: getattr(old, name) for name in _FIXED})
            )
        log.info("the policy has been read again")
        if self.needs_remount:
            log.warning("these take effect only at the next mount: %s", ", ".join(self.needs_remount))


def _signature(source: StrPath) -> tuple[int, ...] | None:
    try:
        status = os.stat(source)
    except OSError:
        return None
    return status.st_ino, status.st_size, status.st_ctime_ns
