import errno

import pytest

from cfs.errors import refusal
from cfs.fuse.refused import RefusedWrites


def test_fsync_fails_until_all_that_was_refused_is_rewritten_or_cut_off():
    refused = RefusedWrites()
    for start in (100, 200, 900):
        refused.add(7, start, start + 100, refusal(errno.ENOSPC))
    refused.check(8)
    for start, end in ((150, 250), (0, 150), (800, 1 << 40), (250, 300)):
        with pytest.raises(OSError, match="No space"):
            refused.check(7)
        refused.remove(7, start, end)
    refused.check(7)
