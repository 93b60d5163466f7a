"""A store in a bucket beside JuiceFS, on one SeaweedFS server behind a proxy that delays every request."""

from __future__ import annotations

import argparse
import contextlib
import os
import random
import shutil
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import cfs as api

from ..s3 import servers
from ..s3.proxy import Proxy
from . import BenchError, data, host, options, report, timing
from .data import MB
from .filesystems import Filesystem
from .host import Host, cfs
from .host import run as execute
from .workloads import Inputs

_FOLDER_SIZE = 1000
_FILE_SIZE = 300
_FILES_READ = 400


class InBucket(Filesystem):
    """Each mount is a new machine's: it has nothing in its cache. Unmounting waits for all uploads."""

    def __init__(self, machine: Host, folder: Path, proxy: Proxy) -> None:
        super().__init__(machine, folder)
        self.prefix = folder.name.replace("_", "0")
        self._port = proxy.port

    def _new_cache(self) -> Path:
        return Path(tempfile.mkdtemp(dir=self.folder))

    def shrink(self) -> None:
        """Make it as small as the benchmark asks of it."""


class CfsInBucket(InBucket):
    @property
    def url(self) -> str:
        return f"s3://{servers.BUCKET}/{self.prefix}"

    def create(self) -> None:
        (self.folder / "policy.yaml").write_text("remote: {grace: 0}")
        self.move()
        cfs("init", self.url, "--config", self.folder / "policy.yaml")

    def move(self) -> None:
        os.environ.update(servers.settings(self._port, self._new_cache()))

    def mount(self, *flags: str) -> None:
        self.move()
        cfs("mount", self.url, self.root, "--no-recompress", *flags)

    def unmount(self) -> None:
        cfs("umount", self.root)

    def shrink(self) -> None:
        cfs("recompress", self.url, "--codec", "ppm")


class JuiceFs(InBucket):
    """Its metadata is in SQLite on the local disk, so it is neither delayed nor counted as stored."""

    def __init__(self, machine: Host, folder: Path, proxy: Proxy, flags: tuple[str, ...] = ()) -> None:
        super().__init__(machine, folder, proxy)
        self._flags = flags
        self._metadata = f"sqlite3://{folder}/metadata.db"

    def create(self) -> None:
        os.environ["ACCESS_KEY"], os.environ["SECRET_KEY"] = servers.KEYS.values()
        where = ("--storage=minio", f"--bucket=http://127.0.0.1:{self._port}/{servers.BUCKET}")
        self._run("format", *where, "--compress=zstd", "--trash-days=0", self._metadata, self.prefix)

    def mount(self) -> None:
        quiet = ("--no-usage-report", "--no-syslog", "--metrics=127.0.0.1:0", "--backup-meta=0")
        places = (f"--log={self.folder}/log", f"--cache-dir={self._new_cache()}")
        self._run("mount", "--background", *quiet, *places, *self._flags, self._metadata, self.root)

    def unmount(self) -> None:
        self._run("umount", "--flush", self.root)

    def _run(self, *arguments: str | Path) -> None:
        execute("juicefs", "--no-agent", *arguments)


_KINDS: dict[str, Callable[[Host, Path, Proxy], InBucket]] = {
    "cfs": CfsInBucket,
    "juicefs-writeback": partial(JuiceFs, flags=("--writeback",)),
    "juicefs": JuiceFs,
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_selection(parser, "--filesystems", _KINDS, least=0)
    parser.add_argument("--size", type=options.size, default="256M", help="of the large file (default: 256M)")
    parser.add_argument("--delay", type=options.count, default=30, metavar="MS", help="default: 30")
    parser.add_argument(
        "--files", type=int, default=1_000_000, help="in the volume that a new machine mounts; 0 skips that"
    )
    parser.add_argument("--store", type=Path, help="a store to copy to the bucket as that volume")
    options.add_host(parser)


@contextlib.contextmanager
def serving(machine: Host, delay: float) -> Iterator[tuple[int, Proxy]]:
    """Give the server's own port, and the proxy before it. The user's AWS settings are put out of reach."""
    if not shutil.which("weed"):
        raise BenchError("weed is not installed")
    for name in os.environ.keys() - servers.without_aws().keys():
        del os.environ[name]
    with (
        machine.folder() as folder,
        servers.seaweed(folder) as port,
        contextlib.closing(Proxy(port, delay)) as proxy,
    ):
        os.environ.update(servers.settings(proxy.port, folder / "cache"))
        os.environ.update(AWS_EC2_METADATA_DISABLED="true", AWS_REGION="us-east-1")
        yield port, proxy


def run(args: argparse.Namespace) -> None:
    with host.prepared(args) as machine, serving(machine, args.delay / 1000) as (port, proxy):
        report.note(f"Each request waits {args.delay} ms. A write is timed until all is in the bucket.")
        inputs, columns = Inputs(machine, args.size), {}
        for name in args.filesystems:
            report.progress(name)
            columns[name] = dict(_measure(partial(_made, machine, proxy, _KINDS[name]), inputs, port, proxy))
        if columns:
            ours, *peers = columns
            rows = {label: [column[label] for column in columns.values()] for label in columns[ours]}
            report.table(
                ["", *columns, *(f"{ours} / {peer}" for peer in peers)],
                (
                    [label, *row, *(report.ratio(row[0], peer) for peer in row[1:])]
                    for label, row in rows.items()
                ),
            )
        if args.files or args.store:
            with _made(machine, proxy, CfsInBucket) as fs:
                assert isinstance(fs, CfsInBucket)
                report.table(["a new machine", "cfs"], list(_new_machine(fs, proxy, args.files, args.store)))


@contextlib.contextmanager
def _made(machine: Host, proxy: Proxy, kind: Callable[[Host, Path, Proxy], InBucket]) -> Iterator[InBucket]:
    with machine.folder() as folder:
        fs = kind(machine, folder, proxy)
        try:
            yield fs
        finally:
            fs.release()


def _measure(
    made: Callable[[], contextlib.AbstractContextManager[InBucket]], inputs: Inputs, port: int, proxy: Proxy
) -> Iterator[tuple[str, float]]:
    requests: dict[str, int] = {}

    def timed(name: str, fs: InBucket, work: Callable[[], object], until_sent: bool) -> float:
        fs.mount()
        proxy.requests.clear()
        taken, closing = timing.seconds(work), timing.seconds(fs.unmount)
        requests[f"requests: {name}"] = len(proxy.requests)
        return taken + closing * until_sent

    sources, tarball, stream = inputs.sources, inputs.tarball, inputs.stream
    some = random.Random(0).sample(sorted(sources), min(_FILES_READ, len(sources)))
    with made() as fs:
        fs.create()

        def read_tree() -> None:
            for name in some:
                if (fs.root / "tree" / name).read_bytes() != sources[name]:
                    raise BenchError(f"{name} reads back differently from what was written")

        untar = partial(execute, "tar", "-C", fs.root, "-xf", tarball)
        yield "untar, files a second", len(sources) / timed("untar", fs, untar, until_sent=True)
        yield (
            "cold reads of random files, a second",
            len(some) / timed("random files", fs, read_tree, False),
        )
        fs.shrink()
        stored = sum(item["size"] for item in servers.client(port, fs.prefix).list().collect())
        yield "the tree in the bucket, MB", stored / MB
    with made() as fs:
        fs.create()
        path, size = fs.root / "data", inputs.size
        write = partial(timing.write_speed, path, stream.chunks(size))
        yield "large write, MB/s", size / MB / timed("large write", fs, write, until_sent=True)
        read = partial(timing.verify, path, stream.chunks(size))
        yield "cold large read, MB/s", size / MB / timed("large read", fs, read, until_sent=False)
    yield from requests.items()


def _new_machine(
    fs: CfsInBucket, proxy: Proxy, count: int, store: Path | None
) -> Iterator[tuple[str, float]]:
    if store:
        fs.move()
        cfs("backup", store, fs.url)
    else:
        report.progress(f"writing {count:,} files")
        fs.create()
        stream = data.silesia_stream()
        with api.open(fs.url, write=True) as volume:
            for number in range(count):
                if not number % _FOLDER_SIZE:
                    volume.mkdir(f"{number // _FOLDER_SIZE}")
                with volume.open(f"{number // _FOLDER_SIZE}/{number}", "wb") as file:
                    file.write(stream.at(number * _FILE_SIZE, _FILE_SIZE))
    for name, flags in (("read-only", ("-o", "ro")), ("for writing", ())):
        proxy.requests.clear()
        yield f"mount {name}, s", timing.seconds(partial(fs.mount, *flags))
        yield f"mount {name}, requests", len(proxy.requests)
        facts = os.statvfs(fs.root)
        fs.unmount()
    yield "files and folders", facts.f_files - facts.f_ffree
