import numpy as np
import pytest

import sparsecode as sc
from sparsecode.runtime import cgroups
from sparsecode.runtime.memory import tile_budget

MB = 10**6
V2 = {
    "membership": "0::/jobs/mine\n",
    "jobs/cpu.max": "250000 100000",
    "jobs/mine/cpu.max": "max 100000",
    "jobs/memory.max": 900 * MB,
    "jobs/memory.current": 800 * MB,
    "jobs/memory.stat": f"anon {600 * MB}\nactive_file {50 * MB}\ninactive_file {150 * MB}\n",
    "jobs/mine/memory.max": "max",
}
V1 = {  # In a container, which sees its own group as the root.
    "membership": "4:memory:/docker/abc\n2:cpu,cpuacct:/docker/abc\n1:name=systemd:/\n0::/\n",
    "cpu/cpu.cfs_quota_us": 250000,
    "cpu/cpu.cfs_period_us": 100000,
    "memory/memory.limit_in_bytes": 900 * MB,
    "memory/memory.usage_in_bytes": 800 * MB,
    "memory/memory.stat": f"inactive_file 1\ntotal_inactive_file {200 * MB}\n",
}


@pytest.fixture
def confine(tmp_path, monkeypatch):
    def write(files):
        for name, content in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{content}")

    monkeypatch.setattr(cgroups, "_MOUNT", tmp_path)
    monkeypatch.setattr(cgroups, "_MEMBERSHIP", tmp_path / "membership")
    return write


@pytest.mark.parametrize("files", [V1, V2], ids=["v1", "v2"])
def test_the_tightest_group_sets_the_cores_and_the_free_memory(files, confine):
    confine(files)

    assert (cgroups.cpu_quota(), cgroups.free_memory()) == (3, 300 * MB)
    assert tile_budget(None) == 125 * MB
    with pytest.raises(MemoryError, match=r"0\.3 GB is free"):
        sc.ConvBPDN(sc.dct_filters(), 0.1, method="admm").solve(np.ones((700, 700)))


def test_without_cgroups_or_without_limits_nothing_is_limited(confine):
    assert (cgroups.cpu_quota(), cgroups.free_memory()) == (None, None)
    confine({"membership": "1:cpu:/", "cpu/cpu.cfs_quota_us": -1, "cpu/cpu.cfs_period_us": 100})
    assert cgroups.cpu_quota() is None
