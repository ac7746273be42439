import json
import shutil
import signal
import zipfile
from pathlib import Path
from tempfile import TemporaryDirectory

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from tests.training.toys import KINDS, METHODS, fit, patches, predictor
from tv_param.training import CheckpointWarning, TensorBoardLogger
from tv_param.training.convex.corrective import CorrectiveProblem
from tv_param.training.store import patches as store

DATA = patches()


@pytest.fixture
def run(tmp_path):
    def run(max_iter, kind="quadratic", data=DATA, **options):
        defaults = {"tol": 0, "checkpoint_dir": tmp_path / "saved", "checkpoint_every": 0}
        return fit(kind, data, max_iter=max_iter, **defaults | options)

    return run


def saved(tmp_path):
    return sorted((tmp_path / "saved").glob("*.zip"))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("method", METHODS)
def test_resuming_is_exact(kind, method, run, tmp_path, monkeypatch):
    monkeypatch.setattr(store, "CHUNK_BYTES", 8000)
    expected, whole = run(6, kind, method=method, checkpoint_dir=None)
    run(3, kind, method=method)
    A, result = run(6, kind, method=method, resume=True)
    assert torch.equal(A, expected)
    assert (result.residuals, result.objectives) == (whole.residuals, whole.objectives)
    assert (result.resumed_from, len(saved(tmp_path))) == (3, 2)


def test_the_patches_may_come_back_in_another_order_and_other_chunks(run):
    data = tuple(torch.cat([x, x[:4]]) for x in DATA)
    expected, _ = run(6, data=data, method="paper", checkpoint_dir=None)
    run(3, data=data, method="paper", memory_budget=30_000)
    order = torch.randperm(24, generator=torch.Generator().manual_seed(0))
    A, _ = run(6, data=tuple(x[order] for x in data), method="paper", resume=True)
    torch.testing.assert_close(A, expected, rtol=0, atol=1e-12)


def test_a_finished_run_resumes_to_its_result_from_a_small_file(run, tmp_path):
    expected, first = run(50, tol=1e-5)
    A, second = run(50, tol=1e-5, resume=True, callbacks=[pytest.fail])
    assert torch.equal(A, expected)
    assert (second.converged, second.residuals) == (True, first.residuals)
    (path,) = saved(tmp_path)
    with zipfile.ZipFile(path) as archive:
        assert archive.namelist() == ["state.safetensors", "manifest.json"]


def test_without_a_checkpoint_it_starts_afresh_and_says_so(run):
    with pytest.warns(CheckpointWarning, match="starting afresh"):
        _, result = run(1, resume=True)
    assert (result.resumed_from, result.iterations) == (None, 1)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"lam": 2}, "lam was 1.0 and is now 2.0"),
        ({"method": "paper"}, "method was corrective and is now paper"),
        ({"kind": "constant"}, "predictor was QuadraticAlphaPredictor"),
        ({"kind": predictor("quadratic", dtype=torch.float32)}, "dtype was torch.float64"),
        ({"data": patches(count=19)}, "number of patches was 20 and is now 19"),
        ({"data": (DATA[0].flip(2), DATA[1])}, "change in the noisy patches"),
        ({"data": (DATA[0].flip(0), DATA[1])}, "change in the pairing"),
    ],
)
def test_other_settings_or_data_are_refused_by_name(change, message, run, tmp_path):
    run(1)
    before = [path.read_bytes() for path in saved(tmp_path)]
    with pytest.raises(ValueError, match=message):
        run(2, resume=True, **change)
    assert [path.read_bytes() for path in saved(tmp_path)] == before


def test_checkpoints_are_not_overwritten_unasked(run):
    run(1)
    with pytest.raises(FileExistsError, match="resume=True"):
        run(1)
    with pytest.raises(ValueError, match="needs a checkpoint_dir"):
        run(1, resume=True, checkpoint_dir=None)


@pytest.mark.parametrize(
    "damage",
    [
        lambda data: b"",
        lambda data: data[: len(data) // 2],
        lambda data: data[:4000] + bytes([data[4000] ^ 1]) + data[4001:],
    ],
)
def test_a_damaged_checkpoint_falls_back_to_the_one_before(damage, run, tmp_path):
    expected, _ = run(3)
    latest = saved(tmp_path)[-1]
    latest.write_bytes(damage(latest.read_bytes()))
    with pytest.warns(CheckpointWarning, match="is damaged"):
        A, result = run(3, resume=True)
    assert result.resumed_from == 2
    assert torch.equal(A, expected)


def test_a_newer_format_is_refused(run, tmp_path):
    run(1)
    with zipfile.ZipFile(saved(tmp_path)[-1], "w") as archive:
        manifest = {"format": "tv-param checkpoint", "version": 3}
        archive.writestr("manifest.json", json.dumps(manifest))
    with pytest.raises(ValueError, match="version 3"):
        run(2, resume=True)


def exact_patches():
    """Sixteenths, so that they are the same bits on every machine."""
    clean = (torch.arange(6 * 9).view(6, 1, 3, 3) // 5 % 2).double()
    return clean + (torch.arange(6 * 9).view_as(clean) ** 2 % 7 - 3) / 16, clean


def test_version_1_stays_readable(run, tmp_path):
    shutil.copytree(Path(__file__).parent / "fixtures/version-1", tmp_path / "saved")
    expected, _ = run(4, "pixel", exact_patches(), method="paper", checkpoint_dir=None)
    A, result = run(4, "pixel", exact_patches(), method="paper", resume=True)
    assert result.resumed_from == 2
    torch.testing.assert_close(A, expected, rtol=0, atol=1e-10)


def test_version_2_stays_readable_within_a_round(run, tmp_path):
    shutil.copytree(Path(__file__).parent / "fixtures/version-2", tmp_path / "saved")
    options = {"method": "paper", "objective": "error", "tol": 0.05}
    expected, whole = run(30, "pixel", exact_patches(), checkpoint_dir=None, **options)
    A, result = run(30, "pixel", exact_patches(), resume=True, **options)
    assert result.resumed_from == 3
    assert result.residuals == pytest.approx(whole.residuals)
    torch.testing.assert_close(A, expected, rtol=0, atol=1e-10)


@pytest.mark.parametrize("kind", ["quadratic", "pixel"])
def test_ctrl_c_within_a_step_saves_and_leaves_the_predictor(kind, run, monkeypatch):
    expected, _ = run(5, kind, checkpoint_dir=None)
    curvature, calls, model = CorrectiveProblem.curvature, [], predictor(kind)

    def interrupted(*arguments):
        calls.append(None)
        if len(calls) == 3:
            signal.raise_signal(signal.SIGINT)
        return curvature(*arguments)

    monkeypatch.setattr(CorrectiveProblem, "curvature", interrupted)
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            run(5, model, checkpoint_every=1000)
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, before)
    assert not model.A.any()
    A, result = run(5, kind, resume=True)
    assert result.resumed_from == 2
    assert torch.equal(A, expected)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("objective", ["gap", "error"])
def test_ctrl_c_in_any_sweep_stops_soon_and_resumes_exactly(method, objective, run, monkeypatch):
    def visit(self, chunk, function, reads, writes):
        visits.append(self.at_report if chunk is self.chunks[0] else None)
        if len(visits) == strike:
            signal.raise_signal(signal.SIGINT)
        return plain_visit(self, chunk, function, reads, writes)

    monkeypatch.setattr(store, "CHUNK_BYTES", 8000)
    plain_visit, visits, strike, marks = store.PatchStore.visit, [], 0, []
    monkeypatch.setattr(store.PatchStore, "visit", visit)
    options = {"method": method, "objective": objective, "checkpoint_every": 1000}
    options |= {"tol": 1 if objective == "error" else 0}
    marking = [lambda _: marks.append(len(visits))]
    expected, whole = run(4, "pixel", checkpoint_dir=None, callbacks=marking, **options)
    # Every sweep of two iterations. On the true error, the second of them begins a round.
    sweeps = {k + 1: visits[k] for k in range(marks[1], marks[3]) if visits[k] is not None}
    assert sum(sweeps.values()) >= 3
    for strike, can_be_dropped in sweeps.items():
        visits.clear()
        with TemporaryDirectory() as folder:
            with pytest.raises(KeyboardInterrupt):
                run(4, "pixel", checkpoint_dir=folder, **options)
            assert len(visits) == (
                strike if can_be_dropped else min(m for m in marks if m > strike)
            )
            visits += [None] * strike  # No second signal.
            A, result = run(4, "pixel", checkpoint_dir=folder, resume=True, **options)
        assert torch.equal(A, expected)
        assert (result.residuals, result.rounds) == (whole.residuals, whole.rounds)


def test_tensorboard_continues_without_a_duplicate_step(run, tmp_path):
    with TensorBoardLogger(tmp_path / "log") as logger:
        run(4, callbacks=[logger])
    saved(tmp_path)[-1].unlink()  # As if killed after logging step 4 but before saving it.
    for number, path in enumerate((tmp_path / "log").iterdir()):
        path.rename(path.with_name(f"events.out.tfevents.0.{number}"))  # An earlier second.
    with TensorBoardLogger(tmp_path / "log") as logger:
        run(6, callbacks=[logger], resume=True)
    events = EventAccumulator(str(tmp_path / "log")).Reload()
    assert [event.step for event in events.Scalars("hpgcg/residual")] == list(range(7))
