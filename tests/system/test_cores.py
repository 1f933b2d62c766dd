"""A container's CPU quota, read from made-up /proc and /sys folders."""

import os

import pytest

from mhcli import cores

DISK = "20 1 8:1 / / rw - ext4 /dev/sda1 rw\n"
V2 = DISK + "30 20 0:26 / /sys/fs/cgroup rw shared:4 - cgroup2 cgroup2 rw,nsdelegate\n"
V1 = (
    DISK + "31 20 0:27 {top} /sys/fs/cgroup/cpuset rw - cgroup cgroup rw,cpuset\n"
    "32 20 0:28 {top} /sys/fs/cgroup/cpu,cpuacct rw - cgroup cgroup rw,cpu,cpuacct\n"
    "33 20 0:29 / /sys/fs/cgroup/unified rw - cgroup2 cgroup2 rw\n"
)


def v1(group, quota):
    return {f"cpu,cpuacct/{group}/cpu.cfs_quota_us": f"{quota}\n", f"cpu,cpuacct/{group}/cpu.cfs_period_us": "50000\n"}


@pytest.mark.parametrize(
    ("groups", "mounts", "files", "expected"),
    [
        ("0::/\n", V2, {"cpu.max": "250000 100000\n"}, 3),
        ("0::/\n", V2, {"cpu.max": "10000 100000\n"}, 1),
        ("0::/\n", V2, {"cpu.max": "max 100000\n"}, None),
        ("0::/a/b/c\n", V2, {"a/cpu.max": "200000 100000", "a/b/c/cpu.max": "800000 100000"}, 2),
        ("0::/a/b\n", V2, {"a/cpu.max": "max 100000", "a/b/cpu.max": "4 1", "a/other/cpu.max": "1 1"}, 4),
        ("0::/../outside\n", V2, {"cpu.max": "1 1"}, None),
        ("0::/\n", V2.replace("cgroup rw", r"cgroup/a\040b rw"), {"a b/cpu.max": "5 1"}, 5),
        ("3:cpuset:/x\n2:cpu,cpuacct:/a/b\n0::/\n", V1.format(top="/"), v1("a", 100_000) | v1("a/b", -1), 2),
        ("2:cpu,cpuacct:/a\n3:cpuset:/x\n", V1.format(top="/"), v1("a", -1) | v1("x", 50_000), None),
        ("2:cpu,cpuacct:/docker/7f\n", V1.format(top="/docker/7f"), v1(".", 150_000), 3),
        ("2:cpu,cpuacct:/docker/7f/job\n", V1.format(top="/docker/7f"), v1(".", 150_000) | v1("job", 50_000), 1),
        ("2:cpu,cpuacct:/\n", V1.format(top="/docker/7f"), v1(".", 150_000), 3),
        ("0::/\n", V2, {"cpu.max": "1 0"}, None),
        ("nonsense\n", V2, {"cpu.max": "1 1"}, None),
        ("0::/\n", "nonsense\n", {"cpu.max": "1 1"}, None),
    ],
)
def test_the_tightest_quota_of_the_groups_holds(groups, mounts, files, expected, tmp_path):
    inside = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (inside | {"proc/self/cgroup": groups, "proc/self/mountinfo": mounts}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert cores.cpu_quota(tmp_path) == expected


def test_a_system_without_groups_has_no_quota(tmp_path):
    assert cores.cpu_quota(tmp_path) is None


@pytest.mark.parametrize(("quota", "threads"), [(None, 8), (3, 3), (20, 8)])
def test_a_quota_only_lowers_the_threads(quota, threads, monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(8), raising=False)
    monkeypatch.setattr(cores, "cpu_quota", lambda: quota)
    assert cores.available_threads() == threads
