import os
import tempfile

from hypothesis.stateful import precondition, rule

from ..volume import machine
from ..volume.sides import Directory


class MountComparison(machine.Comparison):
    def __init__(self, scratch, folder, driver):
        root = tempfile.mkdtemp(dir=folder)
        os.chmod(root, 0o755)
        super().__init__(scratch, Directory(root))
        self.driver = driver

    def both(self, operation, *arguments, file=None):
        if self.driver == "fusepy":  # its limits have tests of their own
            if operation == "rename":
                arguments = (*arguments[:2], 0)
            if operation in ("rmdir", "rename", "link"):
                self.close_all()
        super().both(operation, *arguments, file=file)

    @precondition(lambda self: self.files)
    @rule(file=machine.picks)
    def empty_the_kernels_cache(self, file):
        descriptor = self.files[file % len(self.files)][1]
        os.fsync(descriptor)
        os.posix_fadvise(descriptor, 0, 0, os.POSIX_FADV_DONTNEED)


def test_mount_does_what_a_real_directory_does(shared, here, tmp_path):
    machine.run(lambda: MountComparison(tmp_path, here, shared.driver), examples=4)
