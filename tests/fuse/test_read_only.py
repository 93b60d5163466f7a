import errno
import shlex

import pytest

from ..support import CFS, open_volume, put, text
from ..volume.sides import refused
from .programs import in_namespace, sh


@pytest.fixture(params=["closed", "crashed"])
def filled(store, request):
    volume = open_volume(store)
    put(volume, "f", text(50_000))
    volume.fsync()
    if request.param == "crashed":
        # Copied while it is open, so that SQLite's log is left as a crash leaves it.
        sh("cp -a store copy", store.parent)
        volume.close()
        sh("rm -r store; mv copy store", store.parent)
    else:
        volume.close()
    return store


def test_read_only_mount_writes_nothing(each_driver, filled):
    survey = "find . -printf '%p %s %T@ %C@\n' -type f -exec cksum {} + | sort"
    before = sh(survey, filled)
    point = each_driver.mount("-o", "ro", daemon=True)
    assert (point / "f").read_bytes() == text(50_000)
    with refused(errno.EROFS):
        (point / "g").touch()
    sh("sync f .; df .", point)
    each_driver.unmount()
    assert sh(survey, filled) == before


def test_store_on_read_only_media_mounts_with_ro_and_says_so_without(mounter, filled):
    mounter.require()
    command = shlex.join(CFS)
    script = f"""
        mount --bind -o ro store store
        {command} mount store mnt 2>refusal || true
        {command} mount store mnt -o ro; cat mnt/f; {command} umount mnt
    """
    assert in_namespace(script, mounter.folder).encode() == text(50_000)
    assert "-o ro" in (mounter.folder / "refusal").read_text()
