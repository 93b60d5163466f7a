"""What many tests need: the command line, sample data, and a volume by paths."""

import json
import os
import random
import stat
import subprocess
import sys
import time
from pathlib import Path

from cfs.store.model import ROOT
from cfs.store.store import Store
from cfs.volume import Owner, Volume

PROJECT = Path(__file__).parent.parent
CFS = [sys.executable, "-m", "cfs"]
ME = Owner(os.geteuid(), os.getegid())


def environment():
    return {**os.environ, "PYTHONPATH": str(PROJECT)}


def cfs(*arguments, status=0, timeout=90, **options):
    """Run a command, and check its exit status (unless that is None) and that it shows no traceback."""
    done = subprocess.run(
        [*CFS, *map(os.fsdecode, arguments)],
        capture_output=True,
        text=True,
        errors="replace",
        timeout=timeout,
        **{"env": environment(), **options},
    )
    assert "Traceback" not in done.stderr, done.stderr
    assert status in (None, done.returncode), f"exit {done.returncode}\n{done.stdout}{done.stderr}"
    return done


def cfs_json(*arguments, **options):
    return json.loads(cfs(*arguments, "--json", **options).stdout)


def wait_until(condition, what, seconds=60):
    """Return `condition`'s first true value. The limit is a guard against hanging, not a measure of speed."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, f"gave up waiting until {what}"
        time.sleep(0.05)
    return value


def _vocabulary():
    rng = random.Random(0)
    words = ["".join(rng.choices("etaoinshrdlucmfw", k=rng.randint(2, 9))) for _ in range(600)]
    return [" ".join(rng.choices(words, k=rng.randint(1, 4))) + rng.choice("  ,\n") for _ in range(1500)]


_PHRASES = _vocabulary()


def text(size, seed=0):
    """Return compressible bytes that never repeat by block. All seeds share their phrases."""
    rng = random.Random(seed)
    return "".join(rng.choices(_PHRASES, k=size // 3 + 1 if size < 999 else size // 10)).encode()[:size]


def noise(size, seed=0):
    return random.Random(seed).randbytes(size)


def edited(data, seed):
    """Return a near copy: a few bytes are replaced by others in three places."""
    rng, result = random.Random(seed), bytearray(data)
    for _ in range(3):
        at = rng.randrange(len(result))
        result[at : at + 8] = rng.randbytes(12)
    return bytes(result)


def open_volume(path, **options):
    """Open a store with no background threads, so that nothing happens unasked."""
    return Volume(Store(path, **{"threads": False, **options}))


def put(volume, path, data):
    """Write a file from its start, making it and its folders if need be. Return its inode number."""
    *folders, name = os.fsencode(path).split(b"/")
    parent = ROOT
    for folder in folders:
        found = volume.names.find(parent, folder)
        parent = (found or volume.names.make(parent, folder, stat.S_IFDIR | 0o755, ME)).ino
    ino = (volume.names.find(parent, name) or volume.names.make(parent, name, stat.S_IFREG | 0o644, ME)).ino
    volume.attributes.set(ino, size=0)
    volume.data.write(ino, 0, data)
    return ino


def get(volume, path):
    inode = volume.names.resolve(os.fsencode(path))
    return bytes(volume.data.read(inode.ino, 0, inode.size))
