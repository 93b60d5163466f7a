import ctypes
import os
import struct
import subprocess
from pathlib import Path

import pytest

from cfs.recompress.priority import lower_priority

SCHED_GETATTR = 315


def slice_of(pid):
    attributes = ctypes.create_string_buffer(48)
    assert ctypes.CDLL(None).syscall(SCHED_GETATTR, pid, attributes, len(attributes), 0) == 0
    return struct.unpack_from("Q", attributes, 24)[0]


def test_process_gets_idle_priority_for_cpu_and_disk():
    with subprocess.Popen(["cat"], stdin=subprocess.PIPE) as process:
        lower_priority(process.pid)
        assert os.sched_getscheduler(process.pid) == os.SCHED_IDLE
        assert subprocess.check_output(["ionice", "-p", str(process.pid)]) == b"idle\n"


def test_process_gets_a_long_slice_so_that_others_preempt_it():
    if os.uname().machine != "x86_64" or not slice_of(0):
        pytest.skip("needs x86-64, and Linux 6.12 or later")
    with subprocess.Popen(["cat"], stdin=subprocess.PIPE) as process:
        for _ in range(2):  # the mount does it, and then the daemon itself
            lower_priority(process.pid)
            assert slice_of(process.pid) == 100_000_000


@pytest.mark.skipif(not Path("/proc/self/autogroup").exists(), reason="this kernel doesn't group by session")
@pytest.mark.parametrize("has_own_session", [True, False])
def test_only_a_session_of_the_daemons_own_gives_way_to_other_sessions(has_own_session):
    def group_of(pid):
        return Path(f"/proc/{pid}/autogroup").read_text()

    ours = group_of("self")
    with subprocess.Popen(["cat"], stdin=subprocess.PIPE, start_new_session=has_own_session) as process:
        lower_priority(process.pid)
        assert group_of(process.pid).endswith("nice 19\n" if has_own_session else ours)
    assert group_of("self") == ours
