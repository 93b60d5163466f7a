"""A recompressor's hold on a store: it reads the packs itself, and asks the one writer for every change."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from .. import config as configuration
from .. import control
from ..control.service import Service
from ..control.target import follow, open_store
from ..store.store import Mode, Store, StrPath, load_policy


@dataclass(frozen=True)
class Link:
    store: Store
    call: Callable[..., Any]
    """Takes a request's name, its bytes if it has any, and its arguments."""
    own: Service | None
    """Set where nothing is mounted, and this process is the writer."""


def is_mounted(path: Path) -> bool:
    try:
        return bool(control.ask(path, "status")["mount_pid"])
    except control.WriterGone:
        return False


@contextlib.contextmanager
def to_mount(path: Path, config_source: StrPath | None = None) -> Iterator[Link]:
    with contextlib.closing(control.Client(path)) as client:
        if config_source:
            config = configuration.load(config_source)
        else:
            config = configuration.parse(client.call("policy"), "the mount's policy")
        client.call("commit")
        with follow(path, config) as store:
            yield Link(store, client.call, None)


@contextlib.contextmanager
def as_writer(path: Path, config_source: StrPath | None = None, yields: bool = False) -> Iterator[Link]:
    """With `yields`, don't wait for the store, and tell whoever else wants it that it will soon be free."""
    policy, config = load_policy(path, config_source)
    store = open_store(path, config=config, wait=not yields)
    with Service(store, policy, yields=yields) as service:
        yield in_process(store, service)


def in_process(store: Store, service: Service | None = None) -> Link:
    """Link to a store that this process has open for writing."""
    own = service or Service(store, "")
    return Link(store, lambda request, data=b"", **arguments: own.handle(request, arguments, data), own)


@contextlib.contextmanager
def to_read(path: Path, config_source: StrPath | None = None) -> Iterator[Link]:
    """Link to a store for a dry run, which asks nothing of a writer."""
    if is_mounted(path):
        with to_mount(path, config_source) as mount:
            yield mount
    else:
        with open_store(path, Mode.READ, load_policy(path, config_source)[1]) as store:
            yield in_process(store)


def attach(path: Path, config_source: StrPath | None = None) -> contextlib.AbstractContextManager[Link]:
    return to_mount(path, config_source) if is_mounted(path) else as_writer(path, config_source)
