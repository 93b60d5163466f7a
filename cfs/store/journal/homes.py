"""Making a machine's folder for a bucket ready for a writer or a reader, with the best index that can be had."""

from __future__ import annotations

import contextlib
import fcntl
import logging
import os
import shutil
import tempfile
from collections.abc import Callable
from pathlib import Path

from ... import buckets
from ...config import Config
from ...errors import CfsError, StoreInUse, Unreachable
from ...text import printable, quoted
from ..backend.bucket import head as heads
from ..backend.bucket.client import Client
from ..backend.bucket.head import Head, Item
from ..backend.bucket.home import Home
from ..backend.bucket.lookup import client_of
from ..backend.bucket.packs import Bucket, WritableBucket
from ..backend.bucket.session import WriterSession
from ..backend.folder import Folder, make_folder, sync_path
from ..backend.lock import Lock
from ..backend.ownership import give_to_owner
from ..index import NAME, file
from ..index.file import Condition

log = logging.getLogger(__name__)

_COPIED_AT_ONCE = 32 << 20


def take_over(path: Path, config: Config) -> WriterSession:
    """Become the bucket's writer, and bring the home in line with its head. It needs the store's lock."""
    if buckets.is_unsent(path):
        raise CfsError(
            f"{printable(path)} can only be read; to copy its files out: cfs export {quoted(path)} DIR"
        )
    home = Home(path)
    home.make()
    client = client_of(path)
    _bring_over_unsent(home, client)
    session = WriterSession(client, home.token(), config)
    try:
        head = session.head
        if home.unsent() and not home.builds_on(head):
            log.warning("another writer has changed %s; %s", printable(path), set_aside_unsent(home))
        if not home.unsent() and not _index_serves(home, head):
            file.remove(path / NAME)
        if home.unsent() or (home.head().moment == head.moment and home.is_at(head)):
            home.record(head)
        else:
            home.move_to(head)
    except BaseException:
        session.end(give_back=True)
        raise
    return session


def to_write(path: Path, config: Config) -> WritableBucket:
    session = take_over(path, config)
    with contextlib.ExitStack() as on_failure:
        on_failure.callback(session.end, give_back=True)
        bucket = WritableBucket(Home(path), config, session)
        on_failure.callback(bucket.close)
        if not bucket.numbers():
            raise no_store(path)
        fetch_index(bucket)
        on_failure.pop_all()
    return bucket


def to_read(
    path: Path, config: Config, stack: contextlib.ExitStack, is_leaving: Callable[[], bool]
) -> Bucket:
    """Return what this machine has of the volume if a writer left changes here, and else a view of the bucket.

    A view has a home of its own that lasts as long as `stack`, so it keeps no writer out.
    """
    home, client = Home(path), client_of(path)
    home.make()
    with contextlib.ExitStack() as locked:
        try:
            locked.callback(Lock(path, False, wait=is_leaving(), is_leaving=is_leaving).release)
            is_free = True
        except StoreInUse:
            is_free = False
        if is_free and home.unsent() and _is_ahead(home, client):
            stack.enter_context(locked.pop_all())
            return Bucket(home, client, config)
        head, etag = heads.fetch(client)
        if not head.moment:
            raise no_store(path)
        view = Home(_make_scratch(path / "readers", stack), shares=home)
        view.make()
        view.move_to(head)
        is_usable = is_free and not home.unsent() and _index_serves(home, head)
        if is_usable and file.condition(path / NAME) is Condition.CLOSED:
            file.copy(path / NAME, view.path)
    bucket = Bucket(view, client, config, etag)
    try:
        fetch_index(bucket)
    except BaseException:
        bucket.close()
        raise
    return bucket


def clear(path: Path) -> None:
    """Forget a store that is not in the bucket: one that was deleted from there, or could not be made."""
    home = Home(path)
    home.make()
    file.remove(path / NAME)
    for number in home.unsent():
        Folder(path).delete(number)
    home.move_to(Head())


def set_aside_unsent(home: Home) -> str:
    """Move the unsent changes out of the way, and return in words where they are."""
    place = home.unsent_place()
    place.mkdir(mode=0o700)
    file.copy(home.path / NAME, place)  # the packs that it could be rebuilt from may soon be compacted
    for part in file.parts(place / NAME):
        sync_path(part)
    home.set_aside(place)
    file.remove(home.path / NAME)
    return (
        "the changes that this machine had not sent are kept apart; get them soon, while the bucket still has "
        f"the older data that they build on: cfs export {quoted(place)} DIR"
    )


def fetch_index(bucket: Bucket) -> None:
    """If the home has no index, start from the bucket's copy. One that fails its checksum is left out."""
    place, copy = bucket.home.path / NAME, bucket.home.head().index
    if place.exists() or not copy:
        return
    draft, item = place.with_suffix(".new"), Item(copy.name, copy.size)
    file.remove(draft)
    try:
        with contextlib.suppress(FileNotFoundError), draft.open("xb") as stream:
            give_to_owner(place.parent, stream.fileno())
            for offset in range(0, item.size, _COPIED_AT_ONCE):
                stream.write(bucket.downloads.read(item, offset, _COPIED_AT_ONCE))
        if file.condition(draft) is Condition.CLOSED and not file.is_outdated(draft):
            file.remove_companions(place)
            draft.replace(place)
        else:
            bucket.cache.drop(*item)
    finally:
        file.remove(draft)


def no_store(path: Path) -> CfsError:
    return CfsError(f"there is no store at {printable(path)}; to make one: cfs init {quoted(path)}")


def _bring_over_unsent(home: Home, client: Client) -> None:
    """If the server's address has changed since a crash, this store's unsent changes are in another home."""
    for other in home.namesakes():
        with contextlib.ExitStack() as stack, contextlib.suppress(StoreInUse):
            if other.unsent() and other.head().moment and not home.unsent():
                stack.callback(Lock(other.path, exclusive=True, wait=False).release)
                own, head = other.head().listed, heads.fetch(client)[0]
                if own and head.listed and own.identity == head.listed.identity and other.builds_on(head):
                    file.remove(home.path / NAME)
                    file.remove(other.path / NAME)
                    home.take_unsent(other)


def _index_serves(home: Home, head: Head) -> bool:
    """Say whether the home's index can catch up with `head`, and is no older than the copy in the bucket."""
    old = home.head()
    if not (old.listed and home.is_at(old) and head.continues(old)):
        return False
    return not head.index or head.index.seq <= old.listed.seq


def _is_ahead(home: Home, client: Client) -> bool:
    """Say whether the home's unsent changes are the newest that there are, as far as can be told."""
    with contextlib.suppress(Unreachable):
        if not buckets.is_unsent(home.path) and not home.builds_on(heads.fetch(client)[0]):
            log.warning(
                "this machine has changes to %s that another writer has overtaken; "
                "the next command that writes will set them apart, and say where",
                printable(home.path),
            )
            return False
    return True


def _make_scratch(readers: Path, stack: contextlib.ExitStack) -> Path:
    """Make a folder that is locked while it is in use, and remove those that killed readers have left."""
    make_folder(readers, readers.parent)
    with contextlib.ExitStack() as alone:
        _flock(readers, alone, fcntl.LOCK_EX)
        for left in readers.iterdir():
            with contextlib.ExitStack() as probe, contextlib.suppress(OSError):
                _flock(left, probe, fcntl.LOCK_EX | fcntl.LOCK_NB)
                shutil.rmtree(left)
        scratch = Path(tempfile.mkdtemp(dir=readers))
        _flock(scratch, stack, fcntl.LOCK_EX)
        stack.callback(shutil.rmtree, scratch, ignore_errors=True)
    return scratch


def _flock(folder: Path, stack: contextlib.ExitStack, kind: int) -> None:
    descriptor = os.open(folder, os.O_RDONLY | os.O_DIRECTORY | os.O_CLOEXEC)
    stack.callback(os.close, descriptor)
    fcntl.flock(descriptor, kind)
