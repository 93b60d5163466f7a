"""Disks unlike the one that the tests run on. Each is a context manager that gives a folder, and unmounts it."""

import contextlib
import subprocess

from ..conftest import unavailable
from ..fuse.programs import need, need_root


def _run(*command):
    done = subprocess.run(command, capture_output=True, text=True, timeout=60, check=False)
    if done.returncode:
        unavailable(f"{command[0]} failed: {done.stderr.strip()}")
    return done.stdout.strip()


@contextlib.contextmanager
def _mounted(point, *command):
    need_root()
    need(command[0])
    point.mkdir()
    _run(*command, point)
    try:
        yield point
    finally:
        subprocess.run(["umount", "-l", point], timeout=60, check=False)


def view(source, point, *options):
    """A second view of a folder, with its own locks and caches, as another machine has of a share."""
    return _mounted(point, "bindfs", *options, source)


def pool(point):
    """As on mergerfs, files can't be mapped shared."""
    source = point.with_name(f"{point.name}.source")
    source.mkdir()
    return view(source, point, "-o", "direct_io")


def small(point, options):
    return _mounted(point, "mount", "-t", "tmpfs", "-o", options, "tmpfs")


@contextlib.contextmanager
def exfat(point, size=256 << 20):
    """It has no sockets, links, owners or modes, and ignores case."""
    need_root()
    need("mkfs.exfat", "losetup")
    image = point.with_name(f"{point.name}.image")
    with open(image, "wb") as file:
        file.truncate(size)
    _run("mkfs.exfat", image)
    device = _run("losetup", "--find", "--show", image)
    try:
        with _mounted(point, "mount.exfat-fuse", device):
            yield point
    finally:
        subprocess.run(["losetup", "--detach", device], timeout=60, check=False)
        image.unlink()
