"""Real processes, on loopback: shared training, signals and a disk that takes no more."""

import signal
import sys

import pytest
import torch

from tests.training import children
from tests.training.children import checkpointed, launch

if sys.platform == "win32":
    pytest.skip("needs a fork server and POSIX signals", allow_module_level=True)


@pytest.fixture(scope="module")
def uninterrupted():
    return children.summary("quadratic", children.DATA)


def assert_same_run(outcome, expected):
    torch.testing.assert_close(outcome["A"], expected["A"], rtol=0, atol=1e-7)
    assert outcome["D"] == pytest.approx(expected["D"], rel=1e-4, abs=1e-12)
    assert outcome["count"] == 21


def test_two_ranks_match_one_for_uneven_padded_and_empty_shares(tmp_path):
    codes, (first, second) = launch(children.every_case, tmp_path, ranks=2)
    assert (codes, len(first)) == ([0, 0], 10), first
    for case, outcome in first.items():
        assert torch.equal(outcome["A"], second[case]["A"])
        options = children.ROUNDS if "error" in case else {"method": case[1]}
        data = children.DATA
        if "volumes" in case:
            data, options = children.volumes(data), children.KIND
        assert_same_run(outcome, children.summary(case[0], data, **options))


def test_bad_input_on_one_rank_stops_all(tmp_path):
    _, (first, second) = launch(children.bad_share, tmp_path, ranks=2)
    assert "noisy patches contain NaN" in first
    assert "rank 0 could not" in second


@pytest.mark.parametrize(
    ("fault", "code", "iteration"),
    [
        ("killed before saving", -signal.SIGKILL, 1),
        ("killed while writing", -signal.SIGKILL, 1),
        ("killed before renaming", -signal.SIGKILL, 1),
        ("killed before pruning", -signal.SIGKILL, 2),
        ("killed within a step", -signal.SIGKILL, 2),
        ("terminated", -signal.SIGTERM, 2),
    ],
)
def test_a_killed_run_resumes_to_the_same_result(fault, code, iteration, uninterrupted, tmp_path):
    assert launch(checkpointed, tmp_path, fault)[0] == [code]
    outcome = children.summary(
        "quadratic", children.DATA, checkpoint_dir=tmp_path / "saved", resume=True
    )
    assert outcome["from"] == iteration
    assert_same_run(outcome, uninterrupted)
    assert len(list((tmp_path / "saved").iterdir())) == 2


def test_a_run_killed_in_a_round_resumes_to_the_same_result(tmp_path):
    assert launch(children.killed_in_a_round, tmp_path)[0] == [-signal.SIGKILL]
    options = {"checkpoint_dir": tmp_path / "saved", "resume": True}
    outcome = children.summary("pixel", children.DATA, **options, **children.ROUNDS)
    assert outcome["from"] >= 4
    assert_same_run(outcome, children.summary("pixel", children.DATA, **children.ROUNDS))


def test_a_full_disk_is_named_and_keeps_the_last_checkpoint(uninterrupted, tmp_path):
    _, (message,) = launch(checkpointed, tmp_path, "disk full")
    assert "cannot write the checkpoint" in message
    assert len(list((tmp_path / "saved").iterdir())) == 2
    _, (outcome,) = launch(checkpointed, tmp_path, None, True)
    assert outcome["from"] == 1
    assert_same_run(outcome, uninterrupted)


@pytest.mark.parametrize(
    ("fault", "message", "iteration"),
    [
        ("killed while writing", "ConnectionError: rank 0 lost contact", 1),
        ("interrupted", "KeyboardInterrupt", 2),
    ],
)
def test_one_ranks_end_stops_the_other_and_both_resume(
    fault, message, iteration, uninterrupted, tmp_path
):
    codes, (survivor, _) = launch(checkpointed, tmp_path, fault, ranks=2)
    assert codes[0] == 0
    assert message in survivor
    with pytest.raises(ValueError, match="number of processes was 2 and is now 1"):
        children.summary("quadratic", children.DATA, checkpoint_dir=tmp_path / "saved", resume=True)
    for outcome in launch(checkpointed, tmp_path, None, True, ranks=2)[1]:
        assert outcome["from"] == iteration
        assert_same_run(outcome, uninterrupted)
