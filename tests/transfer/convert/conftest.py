import contextlib
import subprocess

import pytest

from ...fuse.programs import need, need_root


class Disk:
    """A small filesystem of its own, in a file."""

    def __init__(self, folder, size, kind):
        need_root()
        need(f"mkfs.{kind}")
        self.image, self.top = folder / "disk.image", folder / "disk"
        self.top.mkdir()
        with open(self.image, "wb") as file:
            file.truncate(size)
        options = ["-m0", "-b4096"] if kind == "ext4" else []
        subprocess.run([f"mkfs.{kind}", "-q", *options, self.image], check=True, timeout=60)
        self._mount()

    def restart(self):
        subprocess.run(["umount", self.top], check=True, timeout=60)
        self._mount()

    def close(self):
        subprocess.run(["umount", "-l", self.top], check=False, timeout=60)
        self.image.unlink()

    def _mount(self):
        subprocess.run(["mount", "-o", "loop", self.image, self.top], check=True, timeout=60)


@pytest.fixture
def disk(mounter):
    """Call it with a size."""
    with contextlib.ExitStack() as stack:

        def make(size, kind="ext4"):
            made = stack.enter_context(contextlib.closing(Disk(mounter.folder, size, kind)))
            stack.callback(mounter.clean_up)
            return made

        yield make


@pytest.fixture
def convert(run, mounter, monkeypatch):
    """Run `cfs convert --yes` in this process, and return its JSON, or else its error."""
    mounter.require()
    monkeypatch.chdir(mounter.folder)  # and back afterwards, since the command leaves it
    return lambda *arguments, status=0: run("convert", "--yes", *arguments, status=status)
