from types import SimpleNamespace

import pytest

from tests.image_files import fill
from tv_param.training.store import budget

UNLIMITED = b"9223372036854771712\n"
MACHINES = {
    "no cgroups": (None, {}, 10_000),
    "a container": (b"0::/\n", {"memory.max": b"5000\n"}, 5000),
    "systemd": (b"0::/a.slice/b:c.service\n", {"a.slice/b:c.service/memory.high": b"3000\n"}, 3000),
    "a Slurm job above its step": (
        b"0::/slurm/job_7/step_0\n",
        {
            "slurm/job_7/step_0/memory.max": b"max\n",
            "slurm/job_7/memory.max": b"4000\n",
            "slurm/job_7/memory.stat": b"anon 900\nfile 3000\nshmem 100\n",
            "slurm/job_8/memory.max": b"10\n",
        },
        3000,
    ),
    "Slurm on version 1": (
        b"5:cpu,cpuacct:/other\n4:memory:/slurm/job_7/step_0\n0::/\n",
        {
            "memory/memory.limit_in_bytes": UNLIMITED,
            "memory/other/memory.limit_in_bytes": b"10\n",
            "memory/slurm/job_7/memory.limit_in_bytes": b"2500\n",
            "memory/slurm/job_7/memory.stat": b"rss 0\ntotal_rss 500\n",
        },
        2000,
    ),
    "a container that sees its host's path": (
        b"4:memory:/docker/f00\n",
        {"memory/memory.limit_in_bytes": b"1000\n"},
        1000,
    ),
}


@pytest.fixture(autouse=True)
def _a_machine_of_10_000_bytes(tmp_path, monkeypatch):
    monkeypatch.setattr(budget.psutil, "virtual_memory", lambda: SimpleNamespace(available=10_000))
    monkeypatch.setattr(budget, "MEMBERSHIP", tmp_path / "own")
    monkeypatch.setattr(budget, "CGROUPS", tmp_path)
    for name in budget._PROCESS_COUNTS:
        monkeypatch.delenv(name, raising=False)


@pytest.mark.parametrize(("membership", "files", "room"), MACHINES.values(), ids=MACHINES)
def test_the_tightest_group_above_the_process_counts(membership, files, room, tmp_path):
    fill(tmp_path, files | ({"own": membership} if membership else {}))
    assert budget.default_host_budget() == 0.8 * room


@pytest.mark.parametrize(
    ("variables", "processes"),
    [
        ({"LOCAL_WORLD_SIZE": "4", "SLURM_STEP_TASKS_PER_NODE": "1(x8)"}, 4),
        ({"SLURM_STEP_TASKS_PER_NODE": "2(x16),5"}, 5),
        ({"OMPI_COMM_WORLD_LOCAL_SIZE": "2"}, 2),
    ],
)
def test_a_machines_processes_share_it(variables, processes, monkeypatch):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    assert budget.default_host_budget() == 8000 / processes
