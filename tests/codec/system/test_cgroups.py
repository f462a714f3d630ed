import pytest

import codec
from codec._system import resources
from tests.support import write_folder

V2 = "30 25 0:26 / /sys/fs/cgroup rw,nosuid shared:4 - cgroup2 cgroup2 rw,nsdelegate\n"
V1 = (
    "33 25 0:29 {0} /sys/fs/cgroup/cpu,cpuacct rw shared:9 - cgroup cgroup rw,cpu,cpuacct\n"
    "34 25 0:30 {0} /sys/fs/cgroup/cpuset rw - cgroup cgroup rw,cpuset\n"
    "35 25 0:31 {0} /sys/fs/cgroup/my\\040memory rw - cgroup cgroup rw,memory\n"
)
NONE = str(2**63 - 4096)
TREES = {
    "a container": (
        V2,
        "0::/\n",
        {
            "memory.max": "1000",
            "memory.stat": "anon 100\nanon_thp 7\nfile 800\n",
            "cpu.max": "150000 100000",
        },
        (900, 2),
    ),
    "a step of a batch job": (
        V2,
        "0::/slurm/job_1/step_0\n",
        {
            "slurm/job_1/step_0/memory.max": "max",
            "slurm/job_1/step_0/cpu.max": "max 100000",
            "slurm/job_1/memory.max": "5000",
            "slurm/job_1/cpu.max": "50000 100000",
            "slurm/memory.max": "9000",
            "slurm/memory.stat": "anon 6000\nshmem 500\n",
            "slurm/job_2/memory.max": "1",
        },
        (2500, 1),
    ),
    "version 1, nested": (
        V1.format("/") + V2.replace("cgroup rw", "cgroup/unified rw"),
        "4:memory:/a/b\n3:cpuset:/c\n2:cpu,cpuacct:/a/b\n0::/a/b\n",
        {
            "my memory/a/b/memory.limit_in_bytes": NONE,
            "my memory/a/memory.limit_in_bytes": "4000",
            "my memory/a/memory.stat": "rss 1\ntotal_rss 1000\n",
            "cpu,cpuacct/a/b/cpu.cfs_quota_us": "-1",
            "cpu,cpuacct/a/b/cpu.cfs_period_us": "100000",
            "cpu,cpuacct/a/cpu.cfs_quota_us": "300000",
            "cpu,cpuacct/a/cpu.cfs_period_us": "100000",
        },
        (3000, 3),
    ),
    "version 1, limited above its mount": (
        V1.format("/docker/x"),
        "4:memory:/docker/x\n2:cpu,cpuacct:/docker/x\n",
        {
            "my memory/memory.limit_in_bytes": NONE,
            "my memory/memory.stat": "hierarchical_memory_limit 700\ntotal_rss 200\n",
        },
        (500, None),
    ),
    "no limit": (V2, "0::/user.slice\n", {"user.slice/memory.max": "max"}, (None, None)),
    "no cgroups": ("", "", {}, (None, None)),
}


@pytest.mark.parametrize("name", TREES)
def test_the_tightest_limit_on_the_way_up_counts(tmp_path, name):
    mounts, groups, files, expected = TREES[name]
    tree = {f"sys/fs/cgroup/{path}": f"{text}\n" for path, text in files.items()}
    tree |= {"proc/self/mountinfo": mounts, "proc/self/cgroup": groups}
    write_folder(tmp_path, {path: text.encode() for path, text in tree.items()})
    assert (resources.memory_left(tmp_path), resources.cpu_quota(tmp_path)) == expected


def test_the_limits_reach_the_memory_check_and_the_thread_count(monkeypatch):
    monkeypatch.setattr(resources, "memory_left", lambda: 40 << 20)
    monkeypatch.setattr(resources, "_quota", lambda: 1)
    monkeypatch.delenv("CODEDCACHE_THREADS", raising=False)
    assert codec.get_threads() == 1
    with pytest.raises(codec.LimitError, match="40 MiB is available"):
        codec.limits.require_memory(50 << 20, "this", "that")
