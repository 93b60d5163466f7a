import errno
import stat

from cfs.store.model import ROOT

from ..support import ME, get, open_volume, put
from .sides import refused


def orphan(volume):
    ino = put(volume, "f", b"abc")
    volume.handles.open(ino)
    volume.names.unlink(ROOT, b"f")
    return ino


def test_unlinked_file_lives_until_its_last_close(volume):
    ino = orphan(volume)
    volume.handles.open(ino, writing=True)
    volume.handles.release(ino)
    volume.fsync()
    volume.data.write(ino, 3, b"def")
    assert volume.data.read(ino, 0, 9) == b"abcdef"
    volume.handles.release(ino, writing=True)
    with refused(errno.ENOENT):
        volume.attributes.get(ino)


def test_unlinked_file_cannot_get_a_name_again(volume):
    ino = orphan(volume)
    with refused(errno.ENOENT):
        volume.names.link(ino, ROOT, b"g")


def test_orphan_is_gone_after_a_crash_and_its_number_is_not_used_again(store):
    volume = open_volume(store)
    ino = orphan(volume)
    volume.fsync()
    volume.store.abandon()
    with open_volume(store) as volume:
        with refused(errno.ENOENT):
            volume.attributes.get(ino)
        assert put(volume, "f", b"") > ino


def test_removed_folder_lives_while_the_kernel_remembers_it_but_takes_no_names(volume):
    volume.handles.keep_while(lambda ino: True)
    ino = volume.names.make(ROOT, b"d", stat.S_IFDIR, ME).ino
    volume.names.rmdir(ROOT, b"d")
    assert volume.attributes.get(ino).nlink == 0
    with refused(errno.ENOENT):
        volume.names.make(ino, b"f", stat.S_IFREG, ME)
    volume.handles.keep_while(lambda ino: False)
    volume.handles.forget(ino)
    with refused(errno.ENOENT):
        volume.attributes.get(ino)


def test_lines_appended_between_two_commits_make_one_patch_however_often_the_log_is_closed(volume):
    ino = put(volume, "log", b"first\n")
    volume.fsync()
    for _ in range(20):
        volume.handles.open(ino, writing=True)
        volume.data.write(ino, volume.attributes.get(ino).size, b"line\n")
        volume.handles.release(ino, writing=True)
    volume.fsync()
    assert len(volume.store.catalog.extent(ino, 0).patches) == 1
    assert get(volume, "log") == b"first\n" + b"line\n" * 20
