"""The memory limit of a container or a cluster's job, read from mock trees of control groups."""

import math

import pytest

from screenlang_backends.runtime import memory
from screenlang_backends.runtime.cgroups import group_limit

V2 = "30 23 0:26 / /sys/fs/cgroup rw,nosuid shared:4 - cgroup2 cgroup2 rw,nsdelegate\n"
V1 = "35 30 0:31 {} /sys/fs/cgroup/memory rw shared:9 - cgroup cgroup rw,memory\n"
UNLIMITED = 9223372036854771712

# Each has /proc/self/cgroup, /proc/self/mountinfo, and limits under /sys/fs. The lowest one that
# holds the process is 500.
TREES = {
    "container": ("0::/", V2, {"cgroup/memory.max": 500}),
    "limit on the job above the task": (
        "0::/slurm/job_7/step_0/task_0",
        V2,
        {
            "cgroup/slurm/memory.max": 900,
            "cgroup/slurm/job_7/memory.max": 500,
            "cgroup/slurm/job_7/step_0/task_0/memory.max": "max",
            "cgroup/slurm/job_8/memory.max": 100,
        },
    ),
    "limit on the task": (
        "0::/a/b:c",
        V2,
        {"cgroup/a/memory.max": 900, "cgroup/a/b:c/memory.max": 500},
    ),
    "version 1 beside version 2": (
        "5:cpu,cpuacct:/other\n4:memory:/slurm/job_7/step_0\n1:name=systemd:/other\n0::/other",
        V2.replace("/sys/fs/cgroup", "/sys/fs/cgroup/unified") + V1.format("/"),
        {
            "cgroup/memory/memory.limit_in_bytes": UNLIMITED,
            "cgroup/memory/other/memory.limit_in_bytes": 100,
            "cgroup/memory/slurm/job_7/memory.limit_in_bytes": 500,
            "cgroup/memory/slurm/job_7/step_0/memory.limit_in_bytes": UNLIMITED,
        },
    ),
    "a container that sees only its own part": (
        "4:blkio,memory:/docker/abc/inner",
        V1.format("/docker/abc"),
        {
            "cgroup/memory/memory.limit_in_bytes": 900,
            "cgroup/memory/inner/memory.limit_in_bytes": 500,
        },
    ),
    "mounted elsewhere": (
        "0::/job",
        V2.replace("/sys/fs/cgroup", r"/sys/fs/my\040groups"),
        {"my groups/job/memory.max": 500},
    ),
    "nothing readable in /proc": ("", "", {"cgroup/memory/memory.limit_in_bytes": 500}),
}


@pytest.mark.parametrize("name", TREES)
def test_the_lowest_limit_that_holds_the_process_counts(tmp_path, name):
    groups, mounts, limits = TREES[name]
    files = {f"sys/fs/{path}": limit for path, limit in limits.items()}
    for path, text in (files | {"proc/self/cgroup": groups, "proc/self/mountinfo": mounts}).items():
        (tmp_path / path).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / path).write_text(f"{text}\n")
    assert group_limit(tmp_path) == 500


def test_a_system_without_control_groups_has_no_limit(tmp_path):
    assert group_limit(tmp_path) == math.inf


def test_work_beyond_the_groups_limit_is_refused(monkeypatch):
    monkeypatch.setattr(memory, "group_limit", lambda: 5e8)
    assert memory.too_large(3.9e8, "it") is None
    assert "0.4 GB" in memory.too_large(4.1e8, "it")
