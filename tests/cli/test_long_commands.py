"""What a terminal shows while a command works, and Ctrl-C at any moment."""

import os
import pty
import signal
import subprocess
import sys

import pytest

from ..support import environment

# It stands for a long call into C, in which Python runs no signal handler.
BUSY = """
import signal, sys, time
from cfs.cli import main
from cfs.transfer import estimate

def busy(*_):
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    time.sleep(600)

estimate.estimate = busy
sys.exit(main())
"""

AT_IMPORT = """
import os, signal, sys
from cfs.cli import main

wanted = sys.argv.pop(1)
sys.addaudithook(lambda event, about: event == "import" and about[0] == wanted and os.kill(os.getpid(), signal.SIGINT))
sys.exit(main())
"""


def test_busy_phase_is_shown_and_ctrl_c_ends_it(tmp_path):
    screen, terminal = pty.openpty()
    with subprocess.Popen(
        [sys.executable, "-c", BUSY, "estimate", tmp_path], stderr=terminal, env=environment()
    ) as process:
        try:
            shown = b""
            while b"compressing samples: 00:0" not in shown:
                shown += os.read(screen, 1000)
            process.send_signal(signal.SIGINT)
            assert process.wait(60) == 130
        finally:
            process.kill()
            os.close(screen)
            os.close(terminal)


@pytest.mark.parametrize("module", ["argparse", "logging", "sqlite3"])
def test_ctrl_c_during_start_up_shows_no_traceback(store, module):
    done = subprocess.run(
        [sys.executable, "-c", AT_IMPORT, module, "stats", store],
        capture_output=True,
        env=environment(),
        timeout=60,
    )
    assert (
        done.returncode == 130 and done.stderr.startswith(b"cfs: interrupted") and b"Trace" not in done.stderr
    )
