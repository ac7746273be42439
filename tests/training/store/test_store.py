"""Where the patches live must not change the result."""

import errno
import os
import weakref
from collections import Counter

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

from tests.training.toys import KINDS, METHODS, fit, patches, predictor
from tv_param.training.convex import problem
from tv_param.training.convex import quadratic_forms as forms
from tv_param.training.kernels import reference
from tv_param.training.store import patches as store
from tv_param.training.store.memory import Allocator
from tv_param.training.store.patches import PatchStore

every_model = pytest.mark.parametrize("kind", KINDS)
every_method = pytest.mark.parametrize("method", METHODS)


@every_model
@every_method
def test_mapped_files_and_small_chunks_give_the_same_model(kind, method, tmp_path):
    used = []
    options = {"method": method, "tol": 0, "max_iter": 3}
    expected, whole = fit(kind, patches(count=100), **options)
    A, result = fit(
        kind,
        patches(count=100),
        memory_budget=40_000,
        scratch_dir=tmp_path,
        callbacks=[lambda report: used.append(report._store.allocator.used)],
        **options,
    )
    assert used[0]["disk"] > 0
    assert 0 < used[0]["host"] < 40_000
    assert not list(tmp_path.iterdir())
    assert result.residuals == pytest.approx(whole.residuals, rel=1e-6)
    torch.testing.assert_close(A, expected, rtol=0, atol=1e-8)


@every_model
@every_method
def test_staging_chunks_as_for_a_gpu_loses_no_write(kind, method, monkeypatch):
    monkeypatch.setattr(store, "CHUNK_BYTES", 5000)
    expected, _ = fit(kind, patches(), method=method, tol=0, max_iter=3)
    monkeypatch.setattr(PatchStore, "_is_resident", lambda *_: False)
    # A field that is read but not declared so must show.
    monkeypatch.setattr(torch, "empty_like", lambda x, **_: torch.full_like(x, torch.nan))
    assert torch.equal(fit(kind, patches(), method=method, tol=0, max_iter=3)[0], expected)


@every_model
@every_method
def test_sweeps_stay_on_their_device_and_never_read_a_value(kind, method, monkeypatch):
    """Replays each visit on the meta device, which has no values and mixes with no other."""
    visit, replayed = PatchStore.visit, Counter()

    class OnlyMeta(TorchDispatchMode):
        """Operands must come from the chunk, from ``to_device``, or be made beside them."""

        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            args = [a.to("meta") if storage(a) in uploaded else a for a in args]
            tensors = [a for a in args if isinstance(a, torch.Tensor) and a.ndim]
            assert len({tensor.device for tensor in tensors}) <= 1, function
            return function(*args, **(kwargs or {}))

    def storage(x):
        return x.untyped_storage().data_ptr() if isinstance(x, torch.Tensor) and x.is_cpu else None

    def upload(self, matrix):
        tensor = to_device(self, matrix).clone()
        uploaded[storage(tensor)] = tensor
        return tensor

    def replay(self, chunk, function, reads, writes):
        if self.total:  # Loading checks values, so it has to wait.
            shadow = {name: field.to("meta") for name, field in chunk.items()}
            with monkeypatch.context() as patch, OnlyMeta():
                patch.setattr(PatchStore, "_is_resident", lambda *_: True)
                patch.setattr(
                    reference, "relax", lambda *_, **__: None
                )  # It has its own such test.
                assert all(r.is_meta for r in visit(self, shadow, function, reads, writes))
            replayed[function.__qualname__] += 1
        return visit(self, chunk, function, reads, writes)

    to_device, uploaded = PatchStore.to_device, {}
    monkeypatch.setattr(PatchStore, "to_device", upload)
    monkeypatch.setattr(PatchStore, "visit", replay)
    monkeypatch.setattr(problem, "passes_for", lambda *_: reference.PlainPasses())
    monkeypatch.setattr(forms, "BLOCK", 4)
    fit(kind, patches(), method=method, max_iter=1)
    assert len(replayed) >= (4 if method == "paper" else 7)
    if method == "corrective":
        fit(kind, patches(), objective="error", warm_start=True, tol=1, max_iter=3)
        assert replayed["Rounds._retarget.<locals>.visit"] == 3


def test_fit_frees_its_patches_though_reports_are_kept():
    reports, fields = [], []

    def keep(report):
        reports.append(report)
        fields.append(weakref.ref(report._store.chunks[0].noisy))

    fit("quadratic", patches(), callbacks=[keep])
    assert fields[-1]() is None
    with pytest.raises(RuntimeError, match="within the callback"):
        reports[-1].patches()


def test_a_full_scratch_disk_is_named(tmp_path, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "posix_fallocate", full, raising=False)
    with pytest.raises(OSError, match=r"exceed the memory budget.*No space left"):
        fit("constant", patches(), memory_budget=1000, scratch_dir=tmp_path)
    assert not list(tmp_path.iterdir())


def test_with_cuda_the_order_is_device_then_pinned_then_disk(monkeypatch):
    requests = []
    monkeypatch.setattr(torch.cuda, "mem_get_info", lambda device: (400, 2000))
    monkeypatch.setattr(torch.cuda, "memory_reserved", lambda device: 700)  # 600 are only cached.
    monkeypatch.setattr(torch.cuda, "memory_allocated", lambda device: 100)
    monkeypatch.setattr(torch, "zeros", lambda size, dtype, **place: requests.append(place))
    allocator = Allocator(torch.device("cuda"), 3000, None)
    blocks = [allocator.allocate(600) for _ in range(4)]
    pinned = {"device": "cpu", "pin_memory": True}
    assert requests == [{"device": torch.device("cuda")}, pinned, pinned]
    assert blocks[-1].tolist() == [0] * 600


@pytest.mark.gpu
@every_model
@every_method
@pytest.mark.parametrize("budget", [None, 40_000])
def test_a_gpu_matches_the_cpu(kind, method, budget):
    options = {"method": method, "tol": 1e-8, "max_iter": 30}
    _, expected = fit(kind, patches(count=200), **options)
    A, result = fit(predictor(kind).cuda(), patches(count=200), memory_budget=budget, **options)
    assert A.is_cuda
    assert result.objectives[-1] == pytest.approx(expected.objectives[-1], rel=1e-4)


@pytest.mark.gpu
def test_tf32_does_not_reach_the_residual(request):
    def residuals():
        model = predictor("quadratic", 16, torch.float32).cuda()
        return fit(model, patches(2000, 16), method="paper", max_iter=3)[1].residuals

    expected = residuals()
    request.addfinalizer(lambda: torch.set_float32_matmul_precision("highest"))
    torch.set_float32_matmul_precision("high")
    assert residuals() == expected
