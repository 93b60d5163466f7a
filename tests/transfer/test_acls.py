"""ACLs through import and export. Where one can't be kept, nobody gains access."""

import errno
import os

import pytest

from cfs.errors import refusal

from ..fuse.programs import need, sh
from .trees import describe, plant


@pytest.fixture(autouse=True)
def tools():
    need("setfacl")


def test_acls_survive_a_round_trip_and_none_is_inherited_on_the_way(run, source, store, out):
    plant(source, {"shared/plain/file": b"1", "private": b"2"})
    sh("mkfifo fifo; chmod 600 private; setfacl -m u:77:rw private fifo; setfacl -dm g:78:rwx shared", source)
    out.mkdir()
    sh("setfacl -dm u:79:rwx .", out)
    run("import", source, store)
    run("export", store, out)
    assert describe(out) == describe(source)


def test_second_import_drops_an_acl_that_the_source_has_lost(run, source, store, out):
    sh("mkdir d; touch f; setfacl -m u:77:rwx d f; setfacl -dm u:77:rwx d", source)
    run("import", source, store)
    sh("setfacl -b d f", source)
    run("import", source, store)
    run("export", store, out)
    assert describe(out) == describe(source)


def test_export_to_a_disk_with_no_acls_narrows_the_mode_and_says_so(run, source, store, out, monkeypatch):
    def unsupported(*_):
        raise refusal(errno.EOPNOTSUPP)

    sh("touch shared barred; chmod 600 shared; chmod 644 barred", source)
    sh("setfacl -m u:77:rw shared; setfacl -m u:77:- barred", source)
    run("import", source, store)
    monkeypatch.setattr(os, "setxattr", unsupported)
    problems = run("export", store, out, status=1)["problems"]
    assert ["posix_acl_access" in problem["cause"] for problem in problems] == [True, True]
    assert sh("stat -c %a shared barred", out).split() == ["600", "600"]
