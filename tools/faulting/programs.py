"""SIGKILL of a real mount while ordinary programs run on it.

Each program repeats a numbered step, and prints the number once the step is durable. After the kill, every step
that it printed must be there, and whatever else has its final name must be whole, synced or not.
"""

from __future__ import annotations

import contextlib
import os
import random
import signal
import subprocess
import time
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from cfs import control
from cfs.check.verify import check
from cfs.store.store import wait_until_free

from . import require
from .workload import content

_PATIENCE = 90  # seconds; a guard against hanging


class Program(NamedTuple):
    """Shell scripts, which run in the program's own folder. `$TREE` is a tree outside the mount."""

    prepare: str
    step: str
    """Does step `$n`."""
    verify: str
    """Fails unless all is whole, and step `$n` is there."""


PROGRAMS = {
    "mv": Program(
        "true",
        'cp "$TREE/0" "$TREE.moving"; mv "$TREE.moving" new; mv new "done$n"; sync .',
        'test -e "done$n"; for file in done*; do cmp "$file" "$TREE/0"; done',
    ),
    "cp": Program(
        'cp -a "$TREE" done',
        'rm -rf new; cp -a done new; mv new "done$n"; sync .',
        'test -e "done$n"; for copy in done*; do diff -r "$copy" "$TREE"; done',
    ),
    "tar": Program(
        "true",
        'rm -rf new; mkdir new; tar -C "$TREE" -c . | tar -C new -x; mv new "done$n"; sync .',
        'test -e "done$n"; for copy in done*; do diff -r "$copy" "$TREE"; done',
    ),
    "git": Program(
        "git init -q .",
        'cp "$TREE/$((n % 8))" "file$n"; echo $n >>"file$n"; git add .; git commit -qm "step $n"; '
        "[ $((n % 4)) != 0 ] || git repack -adq; sync .",
        'git fsck --strict --no-dangling; git log --format=%s | grep -x "step $n"; '
        "find .git -name '*.lock' -delete; git reset -q --hard",
    ),
    **{
        f"sqlite3-{journal}": Program(
            f"sqlite3 db 'pragma journal_mode={journal}; create table t(n, data); create index i on t(data)'",
            'sqlite3 db "insert into t select $n, hex(randomblob(300)) from generate_series(1, 50)"; '
            # Removing the journal is the commit, and by default SQLite doesn't sync that.
            + ("sync ." if journal == "delete" else "true"),
            "test $(sqlite3 db 'pragma integrity_check') = ok; "
            'test $(sqlite3 db "select max(n) >= $n and count(*) % 50 = 0 from t") = 1',
        )
        for journal in ("delete", "wal")
    },
}


class ProgramKiller:
    """`mount` must mount `store` on `point`. `scratch` is an empty folder outside both."""

    def __init__(
        self, store: Path, point: Path, mount: Callable[[], object], scratch: Path, seed: int
    ) -> None:
        self._store = store
        self._point = point
        self._mount = mount
        self._rng = random.Random(seed)
        tree = scratch / "tree"
        tree.mkdir()
        for number in range(8):
            (tree / str(number)).write_bytes(content(self._rng, self._rng.randrange(1, 60_000)))
        author = {
            f"GIT_{who}_{what}": "faults" for who in ("AUTHOR", "COMMITTER") for what in ("NAME", "EMAIL")
        }
        self._environment = os.environ | author | {"TREE": str(tree), "GIT_CONFIG_GLOBAL": os.devnull}
        mount()

    def kill_mount(self) -> None:
        for name, program in PROGRAMS.items():
            self._run(".", f"rm -rf {name}; mkdir {name}; cd {name}; {program.prepare}; sync .")
        with contextlib.ExitStack() as stack:
            running = {name: stack.enter_context(self._start(name)) for name in PROGRAMS}
            try:
                for name, process in running.items():
                    require(bool(process.stdout and process.stdout.readline()), f"{name} fails with no kill")
                time.sleep(self._rng.uniform(0, self._rng.choice([0.1, 0.5, 1.5])))
                failed = [name for name, process in running.items() if process.poll() is not None]
            finally:
                os.kill(control.ask(self._store, "status")["mount_pid"], signal.SIGKILL)
            require(not failed, f"{failed} failed with no kill")
            durable = {name: _last_step(process) for name, process in running.items()}
        wait_until_free(self._store)
        problems = check(self._store).problems
        require(not problems, f"fsck: {problems}")
        self._mount()
        for name, program in PROGRAMS.items():
            self._run(name, f"n={durable[name]}; {program.verify}")

    def _start(self, name: str) -> subprocess.Popen[bytes]:
        return subprocess.Popen(
            _shell(f"for ((n = 1; ; n++)); do {PROGRAMS[name].step}; echo $n; done"),
            cwd=self._point / name,
            env=self._environment,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            bufsize=0,
        )

    def _run(self, folder: str, script: str) -> None:
        done = subprocess.run(
            _shell(script),
            cwd=self._point / folder,
            env=self._environment,
            capture_output=True,
            timeout=_PATIENCE,
        )
        require(not done.returncode, f"{script}: {(done.stdout + done.stderr).decode(errors='replace')}")


def _shell(script: str) -> list[str]:
    return ["bash", "-euo", "pipefail", "-c", script]


def _last_step(process: subprocess.Popen[bytes]) -> int:
    """Wait until a program has failed. Its first step has been read already."""
    return max(map(int, process.communicate(timeout=_PATIENCE)[0].split()), default=1)
