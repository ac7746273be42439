"""Groups that need GPUs, as far as a mock goes. ``test_processes.py`` has real ones."""

import pytest
import torch
import torch.distributed as dist

from tv_param.training.group import Group


@pytest.mark.skipif(not dist.is_available(), reason="needs torch.distributed")
@pytest.mark.parametrize(
    ("accelerator", "backend", "own", "expected"),
    [
        ("cuda", "undefined", "cuda:1", "cuda:1"),
        ("cuda", "undefined", "cpu", "cuda"),
        ("cpu", "undefined", "cpu", "cpu"),
        ("cuda", "nccl", "cuda:1", "cuda:1"),
        ("cuda", "gloo", "cuda:1", "cpu"),
        ("cuda", "cpu:gloo,cuda:nccl", "cuda:1", "cpu"),
    ],
)
def test_sums_go_where_the_group_has_a_back_end(accelerator, backend, own, expected, monkeypatch):
    monkeypatch.setattr(
        torch.accelerator, "current_accelerator", lambda **_: torch.device(accelerator)
    )
    monkeypatch.setattr(torch._C, "_get_accelerator", lambda: torch.device(accelerator))
    answers = {
        "is_initialized": True,
        "get_rank": 0,
        "get_world_size": 2,
        "get_backend": backend,
        "get_backend_config": str(dist.distributed_c10d.BackendConfig(backend)),
    }
    for name, answer in answers.items():
        monkeypatch.setattr(dist, name, lambda answer=answer: answer)
    assert Group(torch.device(own))._device == torch.device(expected)
