import os
import tempfile
import threading
from pathlib import Path

import pytest

from cfs.fuse import drivers

from ..conftest import WATCHDOG_SECONDS, Mounter
from ..support import cfs


@pytest.fixture(scope="module", params=drivers.NAMES)
def shared(request, tmp_path_factory):
    """One mount for a module's tests. They must leave a clean store and a quiet log."""
    mounter = Mounter(tmp_path_factory.mktemp("shared"))
    mounter.driver = request.param
    try:
        mounter.mount(*([] if os.geteuid() else ["-o", "allow_other,suid,dev"]))
        yield mounter
        mounter.unmount()
        cfs("fsck", mounter.store)
        assert "ERROR" not in mounter.log.read_text()
    finally:
        mounter.clean_up()


@pytest.fixture
def here(shared, request):
    """An empty folder in the shared mount."""
    limit = request.node.get_closest_marker("fusepy_cannot")
    if limit and shared.driver == "fusepy":
        request.applymarker(pytest.mark.xfail(reason=limit.args[0], strict=True))
    watchdog = threading.Timer(WATCHDOG_SECONDS, shared.kill)
    watchdog.start()
    try:
        folder = Path(tempfile.mkdtemp(dir=shared.point))
        folder.chmod(0o755)
        yield folder
    finally:
        watchdog.cancel()
