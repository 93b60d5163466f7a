"""Under allow_other, another user gets just what the modes allow."""

import contextlib
import itertools
import os

import pytest

from cfs.volume import acl

from .programs import NOBODY, as_nobody, need, need_root, sh
from .syscalls import PUNCH_HOLE, acting_as, fallocate, opened


@pytest.fixture(autouse=True)
def only_as_root():
    need_root()


def mode(path):
    return path.stat().st_mode & 0o7777


@pytest.mark.parametrize(
    "attempt",
    [
        "cat secret",
        "echo x >>public",
        "truncate -s 0 public",
        "ls closed",
        "cat closed/f",
        "touch new",
        "rm -f public",
        "mv public other",
        "chmod 666 public",
        "chown nobody public",
        "touch -d yesterday public",
        "setfattr -n user.a public",
        "getfattr -n user.a secret",
        "mknod sticky/null c 1 3",
        "rm -f sticky/theirs",
        "mv sticky/theirs sticky/mine",
    ],
)
def test_what_the_modes_forbid_is_refused(here, attempt):
    sh("echo 1 >public; mkdir -m 700 closed; mkdir -m 1777 sticky; touch closed/f sticky/theirs", here)
    sh("install -m 600 public secret; setfattr -n user.a secret; chmod 666 sticky/theirs; cat closed/f", here)
    errors = as_nobody(attempt, here, check=False)
    assert "Permission denied" in errors or "not permitted" in errors


def test_group_members_get_in_until_the_mode_changes(here):
    sh("echo 1 >f; chgrp 77 f; chmod 640 f", here)
    assert as_nobody("cat f", here, groups=[77]) == "1\n"
    (here / "f").chmod(0o600)
    assert "denied" in as_nobody("cat f", here, check=False, groups=[77])


def test_new_files_are_their_makers_and_follow_the_umask(here):
    here.chmod(0o1777)
    made = as_nobody(
        "umask 027; touch f; mkdir d; mkfifo p; ln -s f l; stat -c '%a %u %g' f d p l; rm f", here
    )
    assert made.splitlines() == [f"{bits} {NOBODY} {NOBODY}" for bits in (640, 750, 640, 777)]


def test_file_made_read_only_takes_writes_from_its_maker(here):
    here.chmod(0o777)
    assert as_nobody("umask 333; echo 1 >f; cat f", here) == "1\n"


def test_setgid_folder_hands_down_its_group(here):
    sh("chgrp 77 .; chmod 2777 .", here)
    assert as_nobody("umask 022; touch f; mkdir d; stat -c '%a %g' f d", here) == "644 77\n2755 77\n"


def test_setuid_program_runs_as_its_owner(here):
    sh("install -m 4755 -o 77 $(command -v id) id", here)
    assert as_nobody("./id -u", here) == "77\n"


@pytest.mark.parametrize("links", [1, 2])
@pytest.mark.parametrize(
    "change",
    ["echo x >>f", ": >f", "truncate -s 1 f", "dd if=/dev/zero of=f bs=4k count=1 conv=notrunc oflag=direct"],
)
def test_change_by_another_user_drops_setuid_and_setgid(here, change, links):
    sh("echo abc >f; chmod 6777 f" + "; ln f g" * (links - 1), here)
    as_nobody(change, here)
    assert mode(here / "f") == 0o777


def test_write_by_root_keeps_setuid(here):
    sh("echo abc >f; chmod 6755 f; echo x >>f; truncate -s 1 f; sync f", here)
    assert mode(here / "f") == 0o6755


@pytest.mark.parametrize(("before", "after"), [(0o6755, 0o755), (0o6644, 0o2644)])
def test_chown_drops_setuid_and_an_effective_setgid(here, before, after):
    sh(f"touch f; mkdir d; chmod {before:o} f d; chown 77 f d", here)
    assert (mode(here / "f"), mode(here / "d")) == (after, before)


@pytest.mark.parametrize("links", [1, 2])
@pytest.mark.parametrize("change", ["echo x >>f", "truncate -s 1 f", "chown 77 f"])
def test_change_drops_file_capabilities(here, change, links):
    need("setcap")
    sh("echo abc >f; echo def >>f; setcap cap_net_raw+p f" + "; ln f g" * (links - 1), here)
    assert os.listxattr(here / "f") == ["security.capability"]
    sh(change, here)
    assert os.listxattr(here / "f") == []


def test_only_root_sees_trusted_xattrs(here):
    os.setxattr(here, "trusted.a", b"1")
    assert as_nobody("getfattr -m - .", here) == ""
    assert os.listxattr(here) == ["trusted.a"]


def test_other_users_can_neither_read_the_store_nor_reach_its_socket(shared, here):
    for attempt in ("ls .", "cat index.db", "ls packs", "stat control.sock"):
        assert "Permission denied" in as_nobody(attempt, shared.store, check=False)
    assert mode(shared.store / "control.sock") == 0o600


def test_without_allow_other_nobody_else_gets_in(each_driver):
    (each_driver.mount() / "f").touch()
    assert "Permission denied" in as_nobody("cat f", each_driver.point, check=False)


CHANGES = {
    "write": lambda path, file: os.write(file, b"x"),
    "ftruncate": lambda path, file: os.ftruncate(file, 1),
    "truncate": lambda path, file: os.truncate(path, 9),
    "O_TRUNC": lambda path, file: os.close(os.open(path, os.O_WRONLY | os.O_TRUNC)),
    "fallocate": lambda path, file: fallocate(file, 0, 0, 9),
    "punch": lambda path, file: fallocate(file, PUNCH_HOLE, 0, 1),
    "copy": lambda path, file: os.copy_file_range(file, file, 1, 0, 2),
    "chown": lambda path, file: os.chown(path, 77, -1),
    "chgrp": lambda path, file: os.chown(path, -1, 78),
    "chmod": lambda path, file: os.chmod(path, 0o6770),
    "utime": lambda path, file: os.utime(path),
    "ACL": lambda path, file: os.setxattr(
        path, acl.ACCESS, acl.encode([acl.Entry(tag, 7) for tag in (1, 4, 16, 32)])
    ),
}


def test_setuid_and_setgid_go_just_when_they_do_on_the_backing_disk(mounter, tmp_path):
    def outcomes(folder):
        found = {}
        users, modes = (
            [(0, 0), (77, 77), (77, 78), (78, 77), (78, 78)],
            [0o6777, 0o6767, 0o2767, 0o4666, 0o2676],
        )
        for case in itertools.product(CHANGES, users, modes):
            change, user, bits = case
            with opened(folder / "f", os.O_CREAT | os.O_RDWR) as file:
                os.write(file, b"abc")
                os.fchown(file, 77, 77)
                os.fchmod(file, bits)
                with acting_as(*user), contextlib.suppress(PermissionError):
                    CHANGES[change](f"/proc/self/fd/{file}", file)
            found[case] = oct(mode(folder / "f"))
            (folder / "f").unlink()
        return found

    assert outcomes(mounter.mount("-o", "allow_other,allow_suid")) == outcomes(tmp_path)


def test_chown_to_no_one_drops_setuid_even_for_root(here):
    sh("touch f; chmod 6755 f", here)
    os.chown(here / "f", -1, -1)
    assert mode(here / "f") == 0o755


def test_another_user_cannot_drop_setuid_by_chown_to_no_one(mounter):
    path = mounter.mount("-o", "allow_other") / "f"
    path.touch()
    path.chmod(0o4755)
    with opened(path) as file, acting_as(77, 77), pytest.raises(PermissionError):
        os.fchown(file, -1, -1)
    assert mode(path) == 0o4755


def test_write_by_root_drops_capabilities_and_keeps_setuid(here):
    need("setcap")
    sh("echo abc >f; chmod 6755 f; setcap cap_net_raw+p f; echo x >>f", here)
    assert (os.listxattr(here / "f"), mode(here / "f")) == ([], 0o6755)
