"""The driver with features masked, as an older kernel would lack them."""

import errno
import functools
import operator
import os
import sys

import pytest

from cfs.fuse.kernel.protocol import Feature

from ...volume.sides import refused
from ..differential import Comparison
from ..programs import as_nobody, foreground, need_root, sh

LINUX_5_4 = [Feature.HANDLE_KILLPRIV_V2, Feature.SETXATTR_EXT, Feature.INIT_EXT, Feature.DIRECT_IO_ALLOW_MMAP]
ALL_OPTIONAL = [feature for feature in Feature if feature is not Feature.POSIX_ACL]
MASKED = """
import cfs.cli
from cfs.fuse.kernel import handlers, handshake, protocol

def negotiate(offer, negotiate=handshake.negotiate):
    major, minor, readahead, flags, flags2 = protocol.INIT_IN.unpack_from(offer)
    return negotiate(protocol.INIT_IN.pack(major, 31, readahead, flags & ~{mask}, 0)[:16])

handshake.negotiate = negotiate
handlers.opening.FOPEN_NOFLUSH = 0
del handlers.AttributeHandlers.statx
if {no_tmpfile}:
    del handlers.OpeningHandlers.tmpfile
cfs.cli.main()
"""


def masked(mounter, features, no_tmpfile=False):
    need_root()
    script = MASKED.format(mask=int(functools.reduce(operator.or_, features)), no_tmpfile=no_tmpfile)
    return foreground(mounter, "-o", "allow_other,suid,dev", command=[sys.executable, "-c", script])


@pytest.mark.parametrize("features", [LINUX_5_4, ALL_OPTIONAL], ids=["Linux 5.4", "next to none"])
def test_programs_see_no_difference(mounter, features):
    with masked(mounter, features):
        comparison = Comparison(mounter.point / "top", mounter.folder / "plain", 0, reach=1 << 18)
        comparison.run(steps=600)
        comparison.close()
        sh("echo 1 >f; chmod 6777 f", mounter.point)
        assert as_nobody("echo 2 >>f; stat -c %a f", mounter.point) == "777\n"
    assert "Traceback" not in mounter.log.read_text()


def test_calls_that_the_kernel_lacks_fail_as_unsupported(mounter):
    with masked(mounter, LINUX_5_4, no_tmpfile=True):
        assert sh("touch f; stat -c %w f", mounter.point) == "-\n"
        with refused(errno.EOPNOTSUPP):
            os.open(mounter.point, os.O_TMPFILE | os.O_WRONLY)
