import tempfile

from hypothesis import strategies as st
from hypothesis.stateful import rule

from cfs.check.verify import verify
from cfs.store.store import Mode, Store, create

from ..support import open_volume
from . import machine
from .sides import VolumeByPath, survey


class VolumeComparison(machine.Comparison):
    def __init__(self, scratch):
        self.store = tempfile.mkdtemp(dir=scratch)
        create(self.store, machine.BLOCK)
        super().__init__(scratch, VolumeByPath(open_volume(self.store)))

    def teardown(self):
        super().teardown()
        self.ours.volume.close()
        with Store(self.store, Mode.READ) as store:
            assert not verify(store).problems

    @rule()
    def commit(self):
        self.ours.volume.fsync()

    @rule()
    def compact(self):
        self.ours.volume.store.compact()

    @rule(crash=st.booleans(), rebuild=st.booleans())
    def remount(self, crash, rebuild):
        before = survey(self.ours)
        if crash:
            self.commit()
            self.ours.volume.store.abandon()
            while self.files:
                self.real.close(self.files.pop()[0])
        else:
            self.close_all()
            self.ours.volume.close()
        self.ours.volume = open_volume(self.store, rebuild=rebuild)
        assert survey(self.ours) == before  # with the inode numbers


def test_volume_does_what_a_real_directory_does(tmp_path):
    machine.run(lambda: VolumeComparison(tmp_path), examples=25)
