"""`python stopping.py CALLS HOW ARGUMENT...` runs cfs, and dies just before its CALLS-th change to a disk.

HOW is `kill`, or `cut` for a power cut: the filesystem of the working directory is shut down, and loses all that
was not synced. With `late-cut` its journal is written first, so that names outlast the data behind them.
"""

import fcntl
import os
import signal
import struct
import sys

from cfs.cli import convert, main
from cfs.transfer import destination
from cfs.transfer.convert import moving_in, moving_out, plain

SHUTDOWN, FLUSH_LOG, FLUSH_NOTHING = 0x8004587D, 1, 2
CHANGES = "fsync fdatasync pwrite pwritev rename replace unlink link mkdir rmdir chown"

calls, how, disk = int(sys.argv[1]), sys.argv[2], os.open(".", os.O_RDONLY)


def die():
    if how != "kill":
        fcntl.ioctl(disk, SHUTDOWN, struct.pack("I", FLUSH_LOG if how == "late-cut" else FLUSH_NOTHING))
    os.kill(os.getpid(), signal.SIGKILL)


def count_calls(module, name):
    function = getattr(module, name)

    def counted(*arguments, **options):
        global calls
        calls -= 1
        if not calls:
            die()
        return function(*arguments, **options)

    setattr(module, name, counted)


for name in CHANGES.split():
    count_calls(os, name)
count_calls(plain, "_rename")
count_calls(destination, "sync_filesystem")
moving_in.BATCH_FILES = moving_out.BATCH_FILES = 5
convert._mount = lambda places: None
status = main(sys.argv[3:])
if how != "kill" and not status:  # what it has reported as done must last too
    fcntl.ioctl(disk, SHUTDOWN, struct.pack("I", FLUSH_NOTHING))
sys.exit(status)
