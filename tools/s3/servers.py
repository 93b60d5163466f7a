"""Starting SeaweedFS, which honours conditional writes, and rclone, which ignores them."""

from __future__ import annotations

import contextlib
import ctypes
import json
import os
import random
import signal
import socket
import subprocess
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

BUCKET = "volumes"
KEYS = {"AWS_ACCESS_KEY_ID": "writer", "AWS_SECRET_ACCESS_KEY": "the-writers-secret"}
READ_ONLY_KEYS = {"AWS_ACCESS_KEY_ID": "reader", "AWS_SECRET_ACCESS_KEY": "the-readers-secret"}

_GRPC_OFFSET = 10_000  # SeaweedFS listens this far above each port too
_START_TIME = 90.0  # seconds
_PR_SET_PDEATHSIG = 1


def settings(port: int, cache: Path, keys: dict[str, str] = KEYS) -> dict[str, str]:
    """Return the variables of a machine that has its own cache, and none of the user's AWS files."""
    return keys | {
        "AWS_ENDPOINT_URL": f"http://127.0.0.1:{port}",
        "AWS_CONFIG_FILE": os.devnull,
        "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
        "XDG_CACHE_HOME": os.fspath(cache),
        "NO_PROXY": "127.0.0.1",
    }


def without_aws() -> dict[str, str]:
    return {name: value for name, value in os.environ.items() if not name.startswith("AWS_")}


def client(port: int, prefix: str | None = None) -> Any:
    """Return obstore's own client, to look into the bucket behind cfs's back."""
    from obstore.store import S3Store

    return S3Store(
        BUCKET,
        prefix=prefix,
        endpoint=f"http://127.0.0.1:{port}",
        access_key_id=KEYS["AWS_ACCESS_KEY_ID"],
        secret_access_key=KEYS["AWS_SECRET_ACCESS_KEY"],
        region="us-east-1",
        client_options={"allow_http": True},
        retry_config={"max_retries": 0},
    )


@contextlib.contextmanager
def seaweed(folder: Path) -> Iterator[int]:
    """Give the port of a server that has BUCKET."""
    master, volume, filer, s3 = _free_ports(4)
    identities = [
        {
            "name": keys["AWS_ACCESS_KEY_ID"],
            "credentials": [
                {"accessKey": keys["AWS_ACCESS_KEY_ID"], "secretKey": keys["AWS_SECRET_ACCESS_KEY"]}
            ],
            "actions": actions,
        }
        for keys, actions in ((KEYS, ["Admin", "Read", "List", "Write"]), (READ_ONLY_KEYS, ["Read", "List"]))
    ]
    (folder / "s3.json").write_text(json.dumps({"identities": identities}))
    usage = subprocess.run(["weed", "server", "-h"], capture_output=True, text=True, check=False)
    unwanted = [
        flag for flag in ("-s3.port.iceberg", "-s3.port.lance") if flag in usage.stdout + usage.stderr
    ]
    command = ["weed", "server", f"-dir={folder}", "-ip=127.0.0.1", "-ip.bind=127.0.0.1"]
    command += ["-master.telemetry=false", "-master.peers=none", "-master.volumeSizeLimitMB=1024"]
    command += [f"-master.port={master}", f"-volume.port={volume}", f"-filer.port={filer}", "-volume.max=32"]
    command += ["-s3", f"-s3.port={s3}", f"-s3.config={folder / 's3.json'}", *(f"{f}=0" for f in unwanted)]
    # The first PUT makes the bucket, and a later one waits until that has volumes of its own.
    with _running(command, folder, lambda: [client(s3).put("ready", bytes(n << 12)) for n in (1, 2, 3)]):
        yield s3


@contextlib.contextmanager
def rclone(folder: Path) -> Iterator[int]:
    (port,) = _free_ports(1)
    (folder / "served" / BUCKET).mkdir(parents=True)
    command = ["rclone", "serve", "s3", os.fspath(folder / "served"), f"--addr=127.0.0.1:{port}"]
    command += [f"--auth-key={','.join(KEYS.values())}", f"--config={os.devnull}"]
    with _running(command, folder, lambda: client(port).put("ready", b"ready")):
        yield port


@contextlib.contextmanager
def _running(command: list[str], folder: Path, try_it: Callable[[], object]) -> Iterator[None]:
    from obstore.exceptions import BaseError

    prctl = ctypes.CDLL(None).prctl
    with (folder / "log").open("wb") as log:
        process = subprocess.Popen(
            command,
            cwd=folder,
            env=without_aws(),
            stdout=log,
            stderr=log,
            preexec_fn=lambda: prctl(_PR_SET_PDEATHSIG, signal.SIGKILL),  # so that none outlives a killed run
        )
    try:
        deadline = time.monotonic() + _START_TIME
        while True:
            with contextlib.suppress(BaseError, OSError):
                try_it()
                break
            if process.poll() is not None or time.monotonic() > deadline:
                raise RuntimeError(f"{command[0]} did not start:\n{(folder / 'log').read_text()[-2000:]}")
            time.sleep(0.1)
        yield
    finally:
        process.kill()
        process.wait()


def _free_ports(count: int) -> list[int]:
    """These lie below the range from which the kernel gives out ports."""
    found: list[int] = []
    while len(found) < count:
        port = random.SystemRandom().randrange(12_000, 22_000)
        with contextlib.suppress(OSError), socket.socket() as one, socket.socket() as other:
            one.bind(("127.0.0.1", port))
            other.bind(("127.0.0.1", port + _GRPC_OFFSET))
            found += [port] * (port not in found)
    return found
