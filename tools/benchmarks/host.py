"""The machine under a benchmark: its commands, its disk and its page cache."""

from __future__ import annotations

import argparse
import os
import shlex
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from . import BenchError, data, report

_DROP_CACHES = Path("/proc/sys/vm/drop_caches")
_SECTOR = 512


def run(*command: str | Path) -> bytes:
    """Return what a command prints, or raise BenchError with the last line of its complaint."""
    words = [str(word) for word in command]
    # The user's git settings must not change what is measured, and the checkout's cfs is the one to run.
    env = os.environ | {"GIT_CONFIG_GLOBAL": os.devnull, "PYTHONPATH": str(data.CHECKOUT)}
    # Files, not pipes: a mount that goes into the background may hold them open.
    with tempfile.TemporaryFile() as output, tempfile.TemporaryFile() as errors:
        try:
            done = subprocess.run(words, stdin=subprocess.DEVNULL, stdout=output, stderr=errors, env=env)
        except FileNotFoundError:
            raise BenchError(f"{words[0]} is not installed") from None
        output.seek(0)
        errors.seek(0)
        if done.returncode:
            complaint = errors.read().decode(errors="replace").strip().rpartition("\n")[2]
            raise BenchError(f"`{shlex.join(words)}` failed: {complaint or f'status {done.returncode}'}")
        return output.read()


def cfs(*arguments: str | Path) -> bytes:
    return run(sys.executable, "-m", "cfs", *arguments)


def disk_usage(path: Path) -> int:
    return int(run("du", "-s", "--block-size=1", path).split()[0])


@dataclass(frozen=True)
class Host:
    scratch: Path
    drops_cache: bool

    @contextmanager
    def folder(self) -> Iterator[Path]:
        """Give a new folder, and remove it afterwards."""
        with _temporary(self.scratch) as folder:
            yield folder

    def evict(self, folder: Path) -> None:
        """Make the next read of the files below `folder` go to the disk."""
        run("sync", "--file-system", folder)
        if self.drops_cache:
            _DROP_CACHES.write_text("3")
            return
        for path in folder.rglob("*"):
            if path.is_file():
                with path.open("rb") as file:
                    os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)

    def bytes_written(self) -> int | None:
        """Return what everyone has written to the scratch disk so far, if it is a block device."""
        device = self.scratch.stat().st_dev
        counters = Path(f"/sys/dev/block/{os.major(device)}:{os.minor(device)}/stat")
        return int(counters.read_text().split()[6]) * _SECTOR if counters.exists() else None

    def filesystem_type(self) -> str:
        return run("findmnt", "-no", "FSTYPE", "--target", self.scratch).decode().split()[-1]


@contextmanager
def prepared(args: argparse.Namespace) -> Iterator[Host]:
    """Give the host that `options.add_host`'s arguments describe, and print how it is used."""
    with _temporary(args.scratch.resolve()) as scratch:
        host = Host(scratch, not args.keep_cache and os.access(_DROP_CACHES, os.W_OK))
        cold = (
            "the page cache is dropped"
            if host.drops_cache
            else "only file data is evicted from the page cache"
        )
        report.note(
            f"On {host.filesystem_type()}. Before a cold read, the filesystem is unmounted and {cold}."
        )
        yield host


@contextmanager
def _temporary(parent: Path) -> Iterator[Path]:
    try:
        folder = Path(tempfile.mkdtemp(prefix="cfs-bench-", dir=parent))
    except OSError as error:
        raise BenchError(f"can't work in {parent}: {error.strerror}; choose another with --scratch") from None
    try:
        yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)
