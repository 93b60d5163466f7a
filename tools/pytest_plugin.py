"""What tools/test adds to pytest: workers that keep apart, and the choice of tests for the oldest Python."""

from __future__ import annotations

import contextlib
import ctypes
import fcntl
import os
import signal
import sys
import tempfile
from collections.abc import Generator, Iterator
from pathlib import Path

import pytest

from cfs import mounts

_CLONE_NEWNS, _MS_REC, _MS_SLAVE, _MNT_DETACH = 0x20000, 0x4000, 0x80000, 2
_MOUNTING_FIXTURES = {"mounter", "shared"}
_NOT_FOR_OLDEST = ("tests/compatibility/", "tests/fuse/", "tests/packaging/", "tests/tools/")
_STARVED = ("tests/recompress/test_daemon.py::",)  # a daemon gets a core only when nothing else wants it
_LOCKS = "CFS_TEST_LOCKS"


def pytest_addoption(parser: pytest.Parser) -> None:
    parser.addoption("--oldest", action="store_true", help="leave out tests that mount, or are marked `once`")


def pytest_configure(config: pytest.Config) -> None:
    _heed_signals()
    if hasattr(config, "workerinput"):
        _keep_mounts_apart(config.rootpath)
    else:
        folder = tempfile.TemporaryDirectory(prefix="cfs-tests-")
        config.add_cleanup(folder.cleanup)
        os.environ[_LOCKS] = folder.name


def pytest_ignore_collect(collection_path: Path, config: pytest.Config) -> bool | None:
    folders = [config.rootpath / folder for folder in _NOT_FOR_OLDEST]
    return True if config.getoption("oldest") and collection_path in folders else None


def pytest_collection_modifyitems(config: pytest.Config, items: list[pytest.Item]) -> None:
    def is_left_out(item: pytest.Item) -> bool:
        return bool(
            item.get_closest_marker("once") or _MOUNTING_FIXTURES & {*getattr(item, "fixturenames", ())}
        )

    for item in items:
        if item.nodeid.startswith(_STARVED):
            item.add_marker("alone")
    if config.getoption("oldest"):
        config.hook.pytest_deselected(items=list(filter(is_left_out, items)))
        items[:] = [item for item in items if not is_left_out(item)]


@pytest.hookimpl(wrapper=True, tryfirst=True)  # first, so that waiting does not count against a time limit
def pytest_runtest_protocol(item: pytest.Item) -> Generator[None, object, object]:
    """Run a test that is marked `alone` while the other workers wait between tests."""
    with contextlib.ExitStack() as stack:
        with _locked("queue", fcntl.LOCK_EX):  # so that no new test starts while one waits to be alone
            stack.enter_context(
                _locked("machine", fcntl.LOCK_EX if item.get_closest_marker("alone") else fcntl.LOCK_SH)
            )
        return (yield)


@contextlib.contextmanager
def _locked(name: str, kind: int) -> Iterator[None]:
    with open(Path(os.environ[_LOCKS], name), "a") as file:
        fcntl.flock(file, kind)
        try:
            yield
        finally:
            fcntl.flock(file, fcntl.LOCK_UN)  # a child that the test forked may still have the file


def _heed_signals() -> None:
    """A background job inherits SIGINT and SIGQUIT ignored, and nohup SIGHUP, as would all that the tests start."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that fixtures still unmount
    for number in (signal.SIGINT, signal.SIGQUIT, signal.SIGHUP):
        if signal.getsignal(number) == signal.SIG_IGN:
            # A handler, unlike an ignored signal, is reset to the default when a program is started.
            signal.signal(number, signal.default_int_handler if number == signal.SIGINT else lambda *_: None)


def _keep_mounts_apart(checkout: Path) -> None:
    """Give a worker a mount namespace, where root may have one.

    Otherwise each test would see the other workers' mounts, and one that makes a namespace would keep them alive.
    """
    libc = ctypes.CDLL(None)
    if libc.unshare(_CLONE_NEWNS) or libc.mount(None, b"/", None, ctypes.c_ulong(_MS_REC | _MS_SLAVE), None):
        return
    needed = [mounts.resolve(path) for path in (checkout, tempfile.gettempdir(), sys.prefix)]
    for mount in reversed(mounts.mounts()):  # our copies of the user's own would keep those from ending
        if not any(path.is_relative_to(mount.point) for path in needed):
            libc.umount2(os.fsencode(mount.point), _MNT_DETACH)
