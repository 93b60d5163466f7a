"""One volume's health, with the command that deals with each problem."""

from __future__ import annotations

import contextlib
import os
import time
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ... import control
from ...check.damage import damaged_files
from ...config import Config, ConfigError
from ...control import target
from ...control.service import NO_DAEMON
from ...errors import CfsError, Damaged
from ...mounts import Mount
from ...store.store import CONFIG_NAME, Mode, Store, is_store, load_policy, writer_pids
from ...text import count, describe, printable, quoted
from ...transfer.backup import last_backup
from ...transfer.convert import record
from ...transfer.convert.places import Places
from ..common import command, repair_command, size
from . import probes

_FULL = 2 << 20  # bytes of room, below which writes are refused or soon will be
_REREADING = 1.0  # seconds for trying again the blocks that once could not be read


@dataclass
class Health:
    """The field names are the keys of `cfs status --json`. What could not be found out is None."""

    store: str
    mount_point: str | None
    state: str
    read_only: bool
    free_bytes: int | None = None
    daemon: dict[str, Any] | None = None
    last_scrub: float | None = None
    last_backup: float | None = None
    last_snapshot: float | None = None
    bucket: dict[str, Any] | None = None
    damaged_files: list[str] | None = None
    policy_error: str | None = None
    needs_remount: list[str] = field(default_factory=list)
    problems: list[dict[str, str]] = field(default_factory=list)

    def add(self, kind: str, message: str, fix: str) -> None:
        self.problems.append({"kind": kind, "message": message, "fix": fix})


def examine(path: Path, mount: Mount | None, state: str) -> Health:
    health = Health(
        printable(path), printable(mount.point) if mount else None, state, bool(mount and mount.read_only)
    )
    if pid := probes.stopped_writer(path):
        health.add("stuck", f"the process that holds the store, {pid}, has been stopped", f"kill -CONT {pid}")
    elif mount and state == "dead":
        cause = (
            'the mount is dead: its process has ended, so programs get "Transport endpoint is not connected"'
        )
        health.add("dead", cause, _mount_command(mount))
    elif mount and state == "stuck":
        _add_stuck(health, mount)
    else:
        try:
            _examine_store(health, path, mount)
        except (CfsError, OSError) as error:
            fix = command("umount", mount.point) if mount and not is_store(path) else command("fsck", path)
            health.add("unreadable", f"the store can't be read: {describe(error)}", fix)
    return health


def _mount_command(mount: Mount) -> str:
    options = sorted(mount.options & {"ro", "allow_other", "noatime", "noexec", "sync"})
    return command("mount", mount.store, mount.point, *(["-o", ",".join(options)] if options else []))


def _add_stuck(health: Health, mount: Mount) -> None:
    health.state = "stuck"
    cause = f"the mount has not answered for {probes.PATIENCE:g} seconds; if that lasts, cut it off"
    health.add("stuck", cause, command("umount", "--force", mount.point))


def _examine_store(health: Health, path: Path, mount: Mount | None) -> None:
    try:
        writer = control.ask(path, "health", timeout=probes.PATIENCE)
    except control.WriterGone:
        writer = None
        if mount and not mount.read_only and writer_pids(path):
            return _add_stuck(health, mount)
    health.daemon = writer["daemon"] if writer else NO_DAEMON
    if not health.daemon["pid"] and (pid := probes.daemon_pid(path)):
        reason = "it is starting, or another command has the store" if writer else "nothing is due"
        health.daemon = {"state": "waiting" if writer else "idle", "pid": pid, "reason": reason}
    _examine_policy(health, path, mount, writer)
    # Unlike `open_to_read`, this asks the writer for no commit, which a failing disk could hold up.
    with target.follow(path, Config()) if writer else target.open_store(path, Mode.READ, Config()) as store:
        health.free_bytes = writer["free"] if writer else store.room().free
        health.last_scrub = store.facts().scrubbed_at if store.facts().was_scrubbed else None
        health.last_backup = last_backup(store)
        health.last_snapshot = max((one.created / 1e9 for one in store.tree().snapshots()), default=None)
        if bucket := store.bucket_status():
            health.bucket = control.ask(path, "bucket", timeout=probes.PATIENCE) if writer else vars(bucket)
        _examine_damage(health, store)
    if mount and writer and writer["failed"]:
        cause = (
            "a write to the disk has failed, so the volume takes no more changes; see to the disk, and then"
        )
        health.add("failed", cause, f"{command('umount', mount.point)}; {_mount_command(mount)}")
    if health.free_bytes < _FULL and not health.read_only and (writer or os.access(path, os.W_OK)):
        cause = f"the disk is full, with {size(health.free_bytes)} left; delete files or snapshots, and then"
        health.add("full", cause, command("compact", path))
    if health.bucket and (health.bucket["problem"] or (health.bucket["unsent_bytes"] and not writer)):
        cause = health.bucket["problem"] or "it lacks some changes, which the next writer will send"
        health.add(
            "bucket", f"the bucket is behind: {cause}", command("status" if writer else "compact", path)
        )
    if (conversion := record.load(path)) and not conversion.is_finished:
        places = Places(Path(conversion.folder), path)
        cause = f"the conversion of {printable(places.folder)} has not finished"
        first = f"{command('umount', mount.point)} && " if mount else ""
        health.add("converting", cause, first + places.command(back=conversion.is_back))


def _examine_policy(health: Health, path: Path, mount: Mount | None, writer: dict[str, Any] | None) -> None:
    if mount and writer:
        health.policy_error, health.needs_remount = writer["policy_error"], writer["needs_remount"]
    else:
        try:
            load_policy(path)
        except ConfigError as error:
            health.policy_error = str(error)
    if health.policy_error:
        effect = "the earlier one stays in force" if mount else "the store can't be mounted"
        file = writer["policy_file"] if mount and writer else os.path.join(path, CONFIG_NAME)
        fix = f"${{EDITOR:-vi}} {quoted(file)}"
        health.add("policy", f"the policy is invalid, so {effect}: {health.policy_error}", fix)
    if mount and health.needs_remount:
        cause = f"these keys of the policy need a remount: {', '.join(health.needs_remount)}"
        health.add("remount", cause, f"{command('umount', mount.point)} && {_mount_command(mount)}")


def _examine_damage(health: Health, store: Store) -> None:
    known, facts = store.damage.load(), store.facts()
    problems = list(dict.fromkeys([*known.problems, *facts.losses.splitlines()]))
    if facts.scrub_problems and facts.scrubbed_at > known.checked_at and not (problems or known.lost_keys):
        problems.append(f"the last scrub found {count(facts.scrub_problems, 'problem')}")
    deadline = time.monotonic() + _REREADING
    lost = {key for key in known.lost_keys if time.monotonic() > deadline or not _is_readable(store, key)}
    health.damaged_files = []
    if lost:
        with contextlib.closing(store.inspect()) as inspection:
            files = damaged_files(inspection, store.block_size, lost | inspection.dependants_of(lost))
        health.damaged_files = [printable(path) for file in files for path in file.paths]
    for problem in problems:
        health.add("damage", problem, repair_command(store.path))
    if health.damaged_files:
        cause = f"parts of {count(len(health.damaged_files), 'file')} can't be read; restore from a backup, or delete"
        rescue = command("export", store.path, "rescued", *health.damaged_files[:1])
        is_repaired = facts.lost_blocks and not problems
        health.add("lost", cause, rescue if is_repaired else repair_command(store.path))
    elif facts.lost_blocks:
        health.add("lost", f"lost: {count(facts.lost_blocks, 'block')}", command("fsck", store.path))


def _is_readable(store: Store, key: int) -> bool:
    try:
        store.read_record(key)
    except Damaged:
        return False
    return True
