"""Running other programs, as this user or another."""

import contextlib
import os
import shutil
import socket
import subprocess

from cfs.store.store import Mode

from ..conftest import unavailable
from ..support import CFS, environment, get, open_volume

NOBODY = 65534
_UNSHARE = ["unshare", "--mount", "--propagation=private", "--pid", "--kill-child", "--mount-proc"]


def need(*programs):
    for program in programs:
        if not shutil.which(program):
            unavailable(f"{program} is not installed")


def need_root():
    if os.geteuid():
        unavailable("only root can do this")


def sh(script, folder, check=True, prefix=(), **options):
    """Run a script in a folder. Return its output, or, without `check`, its errors."""
    done = subprocess.run(
        [*prefix, "bash", "-euo", "pipefail", "-c", script],
        cwd=folder,
        capture_output=True,
        text=True,
        errors="replace",
        **{"env": {**environment(), "LC_ALL": "C"}, "timeout": 90, **options},
    )
    assert not (check and done.returncode), f"exit {done.returncode}\n{done.stdout}{done.stderr}"
    return done.stdout if check else done.stderr


def as_nobody(script, folder, check=True, groups=()):
    """The script starts inside `folder`, so the folders above it need not let anyone through."""
    need_root()
    return sh(script, folder, check, user=NOBODY, group=NOBODY, extra_groups=list(groups))


def in_namespace(script, folder, **options):
    """Run a script with mounts and processes of its own, which all end with it."""
    need_root()
    if subprocess.run([*_UNSHARE, "true"], capture_output=True).returncode:
        unavailable("there are no mount namespaces here")
    # Our copies of other tests' mounts would keep those from ending.
    drop_copies = 'findmnt -rno TARGET -t fuse.cfs | while read -r p; do umount -il "$(printf %b "$p")"; done'
    return sh(f"({drop_copies}) 2>/dev/null || true\n{script}", folder, prefix=_UNSHARE, **options)


def in_store(store, path, mode=Mode.READ):
    with open_volume(store, mode=mode) as volume:
        return get(volume, path)


@contextlib.contextmanager
def foreground(mounter, *options, command=CFS, **variables):
    """Run a mount as systemd does, and give its process once it says that it is up."""
    mounter.require()
    arguments = ["mount", "-f", "--no-recompress", "--driver", mounter.driver, mounter.store, mounter.point]
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager, open(mounter.log, "w") as log:
        manager.bind("")
        manager.settimeout(60)
        env = {**environment(), **variables, "NOTIFY_SOCKET": "@" + manager.getsockname()[1:].decode()}
        process = subprocess.Popen([*command, *arguments, *options], env=env, stderr=log)
        assert manager.recv(99) == b"READY=1"
    try:
        yield process
    finally:
        process.kill()
        process.wait()
