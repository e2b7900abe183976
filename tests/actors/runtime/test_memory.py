from types import SimpleNamespace

import pytest

from actors.cluster.errors import UnsuitableClusterError
from actors.cluster.sizing import check_room, size_object_store
from actors.roles.catalogue import NodeCounts
from actors.runtime.memory import Memory, measure_memory

GIB = 1 << 30
V2_STAT = f"anon {GIB // 4}\nfile {GIB}\nshmem {GIB // 4}\n"
V1_STAT = f"rss 0\ntotal_cache {GIB}\ntotal_rss {GIB // 4}\ntotal_shmem {GIB // 4}\n"
CASES = {
    "version 2, in a container": ("0::/", {"memory.max": 3 * GIB, "memory.stat": V2_STAT}),
    "version 2, on a parent": (
        "0::/jobs/7",
        {"jobs/7/memory.max": "max", "jobs/memory.max": 3 * GIB, "jobs/memory.stat": V2_STAT},
    ),
    "version 2, throttled": (
        "0::/a",
        {"a/memory.max": 8 * GIB, "a/memory.high": 3 * GIB, "a/memory.stat": V2_STAT},
    ),
    "version 1, under the host's name": (
        "5:cpu:/other\n4:memory:/docker/1f\n0::/",
        {"memory/memory.limit_in_bytes": 3 * GIB, "memory/memory.stat": V1_STAT},
    ),
    "version 1, a batch job": (
        "4:memory:/slurm/job:7",
        {
            "memory/memory.limit_in_bytes": 9223372036854771712,
            "memory/slurm/job:7/memory.limit_in_bytes": 3 * GIB,
            "memory/slurm/job:7/memory.stat": V1_STAT,
        },
    ),
}


@pytest.fixture(autouse=True)
def large_host(monkeypatch):
    monkeypatch.setattr("psutil.virtual_memory", lambda: SimpleNamespace(total=64 * GIB, available=60 * GIB))


def lay_out(root, membership, files):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()} | {"proc/self/cgroup": membership}
    for name, text in files.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(f"{text}".strip() + "\n")
    return root


@pytest.mark.parametrize(("membership", "files"), CASES.values(), ids=CASES)
def test_the_cgroups_limit_counts_and_cached_files_are_free(tmp_path, membership, files):
    assert measure_memory(lay_out(tmp_path, membership, files)) == Memory(3 * GIB, 5 * GIB // 2)


def test_without_a_limit_the_machines_own_figures_count(tmp_path):
    assert measure_memory(tmp_path) == Memory(64 * GIB, 60 * GIB)
    unlimited = lay_out(tmp_path, "0::/", {"memory.max": "max", "memory.stat": V2_STAT})
    assert measure_memory(unlimited) == Memory(64 * GIB, 60 * GIB)


def test_the_demos_network_fits_in_3_gib_but_not_in_2_and_a_larger_one_needs_more():
    nodes = len(NodeCounts().list_names())
    check_room(Memory(3 * GIB, 5 * GIB // 2), nodes, is_forked=True)
    with pytest.raises(UnsuitableClusterError, match=r"needs about 2.\d GiB .* has 1.9 of its 2.0 GiB free"):
        check_room(Memory(2 * GIB, 19 * GIB // 10), nodes, is_forked=True)
    with pytest.raises(UnsuitableClusterError, match="fewer miners"):
        check_room(Memory(3 * GIB, 5 * GIB // 2), nodes + 30, is_forked=True)


def test_the_object_store_takes_an_eighth_of_the_limit_up_to_2_gib():
    assert [size_object_store(Memory(n * GIB, GIB)) for n in (4, 64)] == [GIB // 2, 2 * GIB]
