"""A state machine that does the same to a real directory and to something that should behave like one.

For a long run with fresh randomness, set CFS_EXAMPLES to a number of examples, and pass pytest --timeout=0.
"""

import errno
import os
import stat
import tempfile
from pathlib import Path

from hypothesis import HealthCheck, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    invariant,
    precondition,
    rule,
    run_state_machine_as_test,
)

from ..support import ME, noise, text
from .sides import OLD_TIMES, Directory, survey

BLOCK = 4096
picks = st.integers(0, 40)
names = st.sampled_from([b"a", b"b", b"c", b"\xff\n", b"n" * 255, b"n" * 256])
places = st.one_of(picks, st.tuples(picks, names))
"""Something that exists, or a name in a folder that does."""
offsets = st.builds(
    lambda blocks, more: max(0, blocks * BLOCK + more),
    st.integers(0, 4),
    st.sampled_from([0, -1, 1]) | st.integers(0, BLOCK),
)
contents = st.builds(
    lambda kind, size, seed: kind(size, seed),
    st.sampled_from([text, noise, lambda size, _: bytes(size)]),
    offsets,
    st.integers(0, 2),
)
kinds = st.sampled_from([stat.S_IFREG, stat.S_IFDIR, stat.S_IFLNK, stat.S_IFIFO, stat.S_IFSOCK])
xattr_names = st.sampled_from([b"user.a", b"user.\xff", b"user.", b"unknown.a"])
owners = st.sampled_from([ME] if ME.uid else [ME, (7, 8), (2**32 - 2, 2**31)])


def run(make_machine, examples):
    asked = int(os.environ.get("CFS_EXAMPLES", 0))
    chosen = settings(
        max_examples=asked or examples,
        stateful_step_count=50,
        derandomize=not asked,
        database=None,
        deadline=None,
        suppress_health_check=list(HealthCheck),
    )
    run_state_machine_as_test(make_machine, settings=chosen)


class Comparison(RuleBasedStateMachine):
    def __init__(self, scratch, ours):
        super().__init__()
        root = Path(tempfile.mkdtemp(dir=scratch))
        root.chmod(0o755)
        self.real, self.ours = Directory(root), ours
        self.files = []
        self.tree = survey(self.real)

    def teardown(self):
        self.close_all()

    def close_all(self):
        while self.files:
            self.close(0)

    def paths(self, *kinds):
        return [
            path for path, held in self.tree.items() if not kinds or stat.S_IFMT(int(held[1][0], 8)) in kinds
        ]

    def pick(self, number, *kinds):
        paths = self.paths(*kinds)
        return paths[number % len(paths)]

    def place(self, place):
        if isinstance(place, int):
            return self.pick(place) or b"/a"
        number, name = place
        # Now and then the folder is a file.
        return self.pick(number, stat.S_IFDIR, *([stat.S_IFREG] if number > 35 else [])) + b"/" + name

    def both(self, operation, *arguments, file=None):
        outcomes = []
        for which, side in enumerate((self.real, self.ours)):
            handle = [] if file is None else [self.files[file % len(self.files)][which]]
            try:
                outcomes.append(getattr(side, operation)(*handle, *arguments))
            except OSError as error:
                outcomes.append(errno.errorcode[error.errno])
        assert outcomes[1] == outcomes[0]

    @initialize(data=contents)
    def populate(self, data):
        for path, kind in ((b"/a", stat.S_IFDIR), (b"/a/a", stat.S_IFDIR), (b"/b", stat.S_IFREG)):
            self.both("make", path, kind | 0o700)
        self.tree = survey(self.real)
        self.open(0)
        self.write(0, 0, data)

    @rule(place=places, kind=kinds)
    def make(self, place, kind):
        self.both("make", self.place(place), kind | 0o700)

    @rule(old=picks, new=places)
    def link(self, old, new):
        self.both("link", self.place(old), self.place(new))

    @rule(place=places, how=st.sampled_from(["unlink", "rmdir"]))
    def remove(self, place, how):
        self.both(how, self.place(place))

    @rule(old=places, new=places, flags=st.integers(0, 2))
    def rename(self, old, new, flags):
        self.both("rename", self.place(old), self.place(new), flags)

    @rule(number=picks, mode=st.sampled_from([0o700, 0o2770, 0o6755, 0o2744, 0o1777]))
    def chmod(self, number, mode):
        self.both("chmod", self.pick(number, stat.S_IFDIR, stat.S_IFREG, stat.S_IFIFO), mode)

    @rule(number=picks, owner=owners)
    def chown(self, number, owner):
        self.both("chown", self.pick(number), *owner)

    @rule(mtime=st.integers(-(10**18), OLD_TIMES - 1))
    def age_everything(self, mtime):
        for path in self.tree:
            self.both("set_mtime", path, mtime)

    @rule(number=picks, name=xattr_names, value=st.none() | st.binary(max_size=9), flags=st.integers(0, 2))
    def change_xattr(self, number, name, value, flags):
        path = self.pick(number, stat.S_IFDIR, stat.S_IFREG)
        if value is None:
            self.both("remove_xattr", path, name)
        else:
            self.both("set_xattr", path, name, value, flags)

    @precondition(lambda self: self.paths(stat.S_IFREG))
    @rule(number=picks)
    def open(self, number):
        path = self.pick(number, stat.S_IFREG)
        self.files.append((self.real.open(path), self.ours.open(path)))

    @precondition(lambda self: self.files)
    @rule(file=picks)
    def close(self, file):
        self.both("close", file=file)
        del self.files[file % len(self.files)]

    @precondition(lambda self: self.files)
    @rule(file=picks, offset=offsets, data=contents)
    def write(self, file, offset, data):
        self.both("write", offset, data, file=file)

    @precondition(lambda self: self.files)
    @rule(file=picks, size=offsets)
    def truncate(self, file, size):
        self.both("truncate", size, file=file)

    @precondition(lambda self: self.files)
    @rule(file=picks, offset=offsets, size=offsets)
    def read(self, file, offset, size):
        self.both("read", offset, size, file=file)

    @invariant()
    def trees_match(self):
        self.tree = survey(self.real)
        assert _without_numbers(survey(self.ours)) == _without_numbers(self.tree)


def _without_numbers(tree):
    """Put an inode's first path in place of its number, which still shows what is linked to what."""
    first = {}
    return {path: (first.setdefault(ino, path), *rest) for path, (ino, *rest) in tree.items()}
