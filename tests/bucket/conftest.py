"""One real server for all tests. Each test has a prefix of its own, and machines with a cache and a proxy each."""

import contextlib
import importlib.util
import json
import os
import shutil
from pathlib import Path

import pytest

from cfs import mounts
from tools.s3 import servers
from tools.s3.proxy import Fault, Proxy

from .. import support
from ..conftest import unavailable

HERE = Path(__file__).parent
QUICK = {"upload_interval": 0.4, "poll_interval": 0.1, "timeout": 2, "lease": 60, "grace": 0}
SMALL_DICTIONARY = {"size": "16K", "count": 1}  # quick to train


def pytest_collection_modifyitems(items):
    for item in items:
        if item.path.is_relative_to(HERE):
            item.add_marker("once")


def require(program):
    if not (shutil.which(program) and importlib.util.find_spec("obstore")):
        unavailable(f"{program} or obstore is not installed; tools/test installs them")


@pytest.fixture(scope="session")
def server(tmp_path_factory):
    require("weed")
    with servers.seaweed(tmp_path_factory.mktemp("weed")) as port:
        yield port


class Machine:
    def __init__(self, bucket, name, keys):
        self.url = bucket.url
        self.proxy = Proxy(bucket.port)
        self.folder = bucket.mounter.folder / name
        self.point = self.folder / "mnt"
        self.log = self.folder / "log"
        self.settings = servers.settings(self.proxy.port, self.folder / "cache", keys)
        self._mounter = bucket.mounter
        self.folder.mkdir()

    @contextlib.contextmanager
    def as_this_process(self):
        with pytest.MonkeyPatch.context() as patch:
            for name in os.environ.keys() - servers.without_aws().keys():
                patch.delenv(name)
            for name, value in self.settings.items():
                patch.setenv(name, value)
            yield

    @property
    def home(self):
        with self.as_this_process():
            return mounts.resolve(self.url)

    def environment(self):
        return servers.without_aws() | {"PYTHONPATH": str(support.PROJECT)} | self.settings

    def cfs(self, *arguments, **options):
        return support.cfs(*arguments, env=self.environment(), **options)

    def stats(self):
        return json.loads(self.cfs("stats", self.url, "--json").stdout)

    def mount(self, *arguments, point=None, **options):
        self._mounter.require()
        point = point or self.point
        flags = ["--driver", self._mounter.driver, "--no-recompress", "-o", f"log={self.log}"]
        self.said = self.cfs("mount", self.url, point, *flags, *arguments, **options).stderr
        return point

    def unmount(self, **options):
        return self.cfs("umount", self.point, **options)

    def status(self, request="bucket"):
        """Ask the writer, which is quicker than `cfs stats`."""
        from cfs.control import ask

        ask(self.home, "commit")
        return ask(self.home, request)

    def wait_until_sent(self):
        support.wait_until(lambda: not self.status()["lag_seconds"] and self.is_sent(), "all is sent")

    def is_sent(self):
        return not list((self.home / "packs").glob("*.pack"))

    def crash(self):
        os.kill(self.status("status")["mount_pid"], 9)
        support.wait_until(lambda: not mounts.is_alive(mounts.at(self.point)), "the mount is dead")
        self.unmount()

    def cut_off(self, fault=Fault.CUT):
        self.proxy.rule = lambda request: fault

    def reconnect(self):
        self.cut_off(None)

    def count(self, method):
        return sum(request.method == method for request in self.proxy.requests)


class Bucket:
    def __init__(self, port, mounter):
        self.port = port
        self.mounter = mounter
        prefix = f"tests/{os.urandom(8).hex()}"
        self.url = f"s3://{servers.BUCKET}/{prefix}"
        self.client = servers.client(port, prefix)
        self.machines = []

    def machine(self, keys=servers.KEYS):
        self.machines.append(Machine(self, f"machine{len(self.machines)}", keys))
        return self.machines[-1]

    def policy(self, cache=None, store=None, **remote):
        path = self.mounter.folder / f"policy-{os.urandom(4).hex()}.yaml"
        sections = {"remote": QUICK | remote, "cache": cache or {}, "store": store or {}}
        path.write_text(json.dumps(sections | {"dictionaries": SMALL_DICTIONARY}))
        return path

    def made(self, files=None, **policy):
        """Make the store with some files, and return the machine that did."""
        import cfs

        machine = self.machine()
        with machine.as_this_process(), cfs.create(self.url, config=self.policy(**policy)) as volume:
            for name, data in (files or {}).items():
                with volume.open(name, "wb") as file:
                    file.write(data)
        return machine

    def files(self):
        """Return what a new machine finds in the volume's root, having checked all of the store."""
        import cfs
        from cfs.check.verify import check

        machine = self.machine(servers.READ_ONLY_KEYS)
        with machine.as_this_process():
            assert check(machine.home).problems == []
            with cfs.open(self.url) as volume:
                return {name: read(volume, name) for name in volume.listdir()}

    def objects(self, folder=None):
        return {item["path"]: item["size"] for item in self.client.list(folder).collect()}

    def largest_pack(self):
        packs = self.objects("packs")
        return max(packs, key=packs.get)


def read(volume, name):
    with volume.open(name, "rb") as file:
        return file.read()


def write_synced(path, data):
    with open(path, "wb") as file:
        file.write(data)
        file.flush()
        os.fsync(file.fileno())


@pytest.fixture
def bucket(server, mounter):
    made = Bucket(server, mounter)
    yield made
    for machine in made.machines:
        machine.proxy.close()
