"""POSIX ACLs through a mount. The differential test has the finer points."""

import pytest

from .programs import as_nobody, need, sh


@pytest.fixture(autouse=True)
def tools():
    need("setfacl")


def test_private_file_that_is_shared_with_one_user_opens_to_nobody_else_when_moved_in(here, tmp_path):
    before = sh("echo 1 >f; chgrp 77 f; chmod 600 f; setfacl -m u:78:rw f; getfacl -cn f", tmp_path)
    assert sh(f"mv {tmp_path}/f .; getfacl -cn f", here) == before
    assert "denied" in as_nobody("cat f", here, check=False, groups=[77])


def test_user_who_is_barred_stays_out(here):
    sh("echo 1 >f; chmod 644 f; setfacl -m u:nobody:- f", here)
    assert "denied" in as_nobody("cat f", here, check=False)


@pytest.mark.fusepy_cannot("it keeps ACLs, but grants only what a mode can")
def test_named_user_gets_in_until_chmod_closes_the_mask(here):
    sh("echo 1 >f; chmod 600 f; setfacl -m u:nobody:r f", here)
    assert as_nobody("cat f", here) == "1\n"
    sh("chmod 600 f", here)
    assert "denied" in as_nobody("cat f", here, check=False)


@pytest.mark.fusepy_cannot("the kernel has applied the umask already")
def test_default_acl_is_inherited_in_place_of_the_umask(here, tmp_path):
    script = "mkdir d; setfacl -dm g:77:rwx d; umask 077; cd d; mkdir e; touch f e/g; mkfifo p; getfacl -n e f e/g p"
    assert sh(script, here) == sh(script, tmp_path)
