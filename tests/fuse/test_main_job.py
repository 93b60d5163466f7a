import subprocess

from cfs.machine import disk_usage

from ..support import PROJECT, cfs


def test_source_tree_comes_back_identical_from_a_smaller_store(each_driver):
    source = PROJECT / "cfs" / "codecs" / "native"
    point = each_driver.mount()
    subprocess.run(["cp", "-a", source, point / "tree"], check=True)
    each_driver.remount()
    subprocess.run(["diff", "-r", source, point / "tree"], check=True)
    each_driver.unmount()
    assert disk_usage(each_driver.store) < 0.7 * disk_usage(source)
    cfs("fsck", each_driver.store)
