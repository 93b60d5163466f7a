import time

import pytest

from cfs.config import IdleConfig
from cfs.recompress import idle


class Kernel:
    """A made-up /proc and /sys, with a clock that moves one second between looks."""

    def __init__(self, root, monkeypatch, pressure=True):
        self.root, self.has_pressure = root, pressure
        self.now, self.idle, self.stalled = 0.0, 0, dict.fromkeys(("cpu", "memory", "io"), 0)
        monkeypatch.setattr(time, "monotonic", lambda: self.now)
        monkeypatch.setattr(time, "process_time", lambda: 0.0)
        monkeypatch.setattr(idle, "cores", lambda: 8)
        self.second()

    def write(self, name, content):
        (self.root / name).parent.mkdir(parents=True, exist_ok=True)
        (self.root / name).write_text(content + "\n")

    def second(self, idle_cores=8, load=0.0, **stalled):
        self.now += 1
        self.idle += 100 * idle_cores
        self.write("proc/stat", f"cpu  1 2 3 {self.idle} 0 0 0 0")
        self.write("proc/loadavg", f"{load} 0.00 0.00 1/99 1")
        for resource in self.stalled if self.has_pressure else ():
            self.stalled[resource] += int(stalled.get(resource, 0) * 1e6)
            self.write(f"proc/pressure/{resource}", f"some avg10=0.00 total={self.stalled[resource]}")


@pytest.mark.parametrize("resource", ["cpu", "memory", "io"])
def test_pressure_objects_at_once_and_only_while_it_lasts(tmp_path, monkeypatch, resource):
    kernel = Kernel(tmp_path, monkeypatch)
    machine = idle.Machine(IdleConfig(), tmp_path)
    kernel.second(**{resource: 0.2})
    assert resource in machine.objection(working=False)
    kernel.second(load=99, **{resource: 0.05})
    assert machine.objection(working=False) is None


def test_own_disk_waits_are_no_objection(tmp_path, monkeypatch):
    kernel = Kernel(tmp_path, monkeypatch)
    machine = idle.Machine(IdleConfig(), tmp_path)
    kernel.second(io=0.9, idle_cores=3)
    assert machine.objection(working=True) is None
    assert machine.idle_cores == 3


def test_load_decides_where_there_are_no_pressure_figures(tmp_path, monkeypatch):
    kernel = Kernel(tmp_path, monkeypatch, pressure=False)
    machine = idle.Machine(IdleConfig(), tmp_path)
    kernel.second(load=3.9)
    assert machine.objection(working=False) is None
    kernel.second(load=4.1)
    assert machine.objection(working=False) == "the machine is busy"


@pytest.mark.parametrize(
    ("status", "scope", "allowed", "objects"),
    [
        ("Discharging", "System", False, True),
        ("Discharging", "System", True, False),
        ("Discharging", "Device", False, False),
        ("Charging", "System", False, False),
    ],
)
def test_battery(tmp_path, monkeypatch, status, scope, allowed, objects):
    kernel = Kernel(tmp_path, monkeypatch)
    for name, value in {"type": "Battery", "status": status, "scope": scope}.items():
        kernel.write(f"sys/class/power_supply/BAT0/{name}", value)
    machine = idle.Machine(IdleConfig(on_battery=allowed), tmp_path)
    kernel.second()
    assert machine.objection(working=False) == ("the machine is on battery" if objects else None)
