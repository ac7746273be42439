import os

import pytest
import torch
import torch.distributed as dist

from tv_param.cli.train.launch import joined


@pytest.mark.parametrize(("has_nccl", "expected"), [(True, ("nccl", "1")), (False, ("gloo", None))])
def test_gpus_join_with_a_back_end_that_exists_and_raises(has_nccl, expected, monkeypatch):
    def initialise(backend, timeout):
        seen.append((backend, os.environ.get("TORCH_NCCL_BLOCKING_WAIT")))

    seen = []
    monkeypatch.setattr(os, "environ", {"WORLD_SIZE": "2", "LOCAL_RANK": "1"})
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    monkeypatch.setattr(torch.cuda, "set_device", lambda _: None)
    monkeypatch.setattr(dist, "is_nccl_available", lambda: has_nccl)
    monkeypatch.setattr(dist, "init_process_group", initialise)
    monkeypatch.setattr(dist, "destroy_process_group", lambda: None)
    with joined(torch.device("cuda"), 5) as device:
        assert (device, seen) == (torch.device("cuda:1"), [expected])
