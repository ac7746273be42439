import numpy as np
import pytest
import torch
from torch.testing import assert_close

from tests.rof.backends.agreement import assert_agrees, make_problem, run
from tests.rof.problems import blocks, weight_map
from tv_param import ConvergenceWarning, solve_rof
from tv_param.rof.backends import cpu, reference
from tv_param.rof.backends.cpu import driver, stages, state
from tv_param.rof.backends.cpu.wavefront import Blocking


def assert_identical(found, expected):
    assert_close(tuple(found), tuple(expected), atol=0, rtol=0)


@pytest.mark.parametrize("width", [1, 2, 15, 16, 17, 32, 47])
@pytest.mark.parametrize("leading", [(3, 1, 6), (2, 3, 1), (2, 2, 3, 4), (1, 2, 4, 1)])
@pytest.mark.parametrize("mapped", [False, True])
def test_agrees_with_the_reference_at_any_width(leading, width, mapped):
    problem = make_problem((*leading, width), mapped=mapped)
    assert_agrees(cpu, problem, 21, None)
    assert_agrees(cpu, problem, 100, 3e-3)


@pytest.mark.parametrize("linear", [False, True])
def test_the_reference_agrees_when_it_takes_samples_one_at_a_time(linear, monkeypatch):
    monkeypatch.setattr(reference, "_LARGE_SAMPLE", 1)
    problem = make_problem((3, 1, 9, 17), mapped=True, linear=linear)
    assert_agrees(cpu, problem, 100, 2e-2 if linear else 3e-3)


@pytest.mark.parametrize("shape", [(3, 1, 9, 17), (2, 1, 20, 1), (2, 2, 4, 5, 18)])
def test_the_linear_iteration_agrees(shape):
    assert_agrees(cpu, make_problem(shape, linear=True), 100, 2e-2)


@pytest.mark.parametrize("linear", [False, True])
def test_float64_agrees(linear):
    problem = make_problem((2, 1, 9, 21), mapped=True, linear=linear, dtype=torch.float64)
    assert_agrees(cpu, problem, 60, 3e-3)


@pytest.mark.parametrize(
    ("shape", "dtype", "linear"),
    [
        ((1, 1, 401, 333), torch.float32, False),
        ((1, 1, 67, 2100), torch.float64, False),
        ((1, 1, 4100, 17), torch.float32, True),
        ((1, 3, 70, 650), torch.float32, False),
        ((1, 2, 50, 40, 35), torch.float32, False),
        ((37, 1, 40, 50), torch.float32, False),
    ],
)
def test_threads_change_no_bit(shape, dtype, linear, set_threads):
    problem = make_problem(shape, mapped=True, linear=linear, dtype=dtype)
    set_threads(1)
    alone = assert_agrees(cpu, problem, 37, 1e-6)
    for threads in 2, 3, 4:
        set_threads(threads)
        assert_identical(run(cpu, problem, 37, 1e-6), alone)


@pytest.mark.parametrize("shape", [(1, 1, 50, 150), (1, 2, 49, 9, 20)])
def test_blocking_changes_no_bit(shape, set_threads, monkeypatch):
    problem = make_problem(shape, mapped=True)
    expected = run(cpu, problem, 29)
    monkeypatch.setattr(driver, "_VALUES_PER_THREAD", 1)
    for blocking in (1, 1, 1), (3, 1, 2), (16, 1, 3), (7, 1, 8), (5, 4, 99), (16, 70, 99):
        monkeypatch.setattr(driver, "choose_blocking", lambda _, b=blocking: Blocking(*b))
        for threads in 1, 2, 3:
            set_threads(threads)
            assert_identical(run(cpu, problem, 29), expected)


def test_nothing_is_read_before_it_is_written(monkeypatch):
    problems = make_problem((2, 3, 5, 17)), make_problem((2, 2, 3, 4, 5), linear=True)
    expected = [run(cpu, problem, 20, 1e-6) for problem in problems]

    def poisoned(*arguments):
        fresh = state.allocate(*arguments)
        for array in fresh.cells, fresh.weight:
            array.fill(np.nan)
        return fresh

    monkeypatch.setattr(driver, "allocate", poisoned)
    monkeypatch.setattr(driver, "_TINY_BATCH", 0)
    for problem, clean in zip(problems, expected, strict=True):
        assert_identical(run(cpu, problem, 20, 1e-6), clean)


@pytest.mark.parametrize("warm", [False, True])
@pytest.mark.parametrize("mapped", [False, True])
@pytest.mark.parametrize("shape", [(1, 1, 32, 32), (3, 2, 9, 21), (2, 2, 4, 5, 6), (1, 1, 70, 99)])
def test_the_short_way_changes_no_bit(shape, mapped, warm, monkeypatch):
    noisy = (blocks(*shape) + 3).mT
    alpha = weight_map(noisy, 0.02, 0.08) if mapped else 0.05
    start = solve_rof(noisy, alpha / 2).dual if warm else None
    with monkeypatch.context() as patch:
        patch.delattr(cpu, "solve_directly")
        expected = solve_rof(noisy, alpha, dual=start)
    monkeypatch.delattr(cpu, "solve")
    assert_identical(solve_rof(noisy, alpha, dual=start), expected)


@pytest.mark.parametrize("shape", [(2, 1, 20, 20), (1, 1, 200, 200)])
def test_an_interrupt_lets_the_threads_go_and_leaves_no_trace(shape, set_threads, monkeypatch):
    set_threads(2)
    noisy = blocks(*shape)
    expected = solve_rof(noisy, 0.05)

    def interrupted(memory, blocking, sync_state, scratch, batch, bands, leads):
        if not leads:
            return stages.work(memory, blocking, sync_state, scratch, batch, bands, leads)
        sync_state[stages._STAGE], memory.cells[:] = stages._MEASURE, np.nan
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(driver, "work", interrupted)
        with pytest.raises(KeyboardInterrupt):
            solve_rof(noisy, 0.05)
    assert_identical(solve_rof(noisy, 0.05), expected)


def test_a_long_solve_returns_to_python_and_carries_on(set_threads, monkeypatch):
    """That is where it hears Ctrl-C."""
    set_threads(2)
    problem, calls = make_problem((1, 1, 256, 256)), []
    monkeypatch.setattr(driver, "work", lambda *x: calls.append(x[-1]) or stages.work(*x))
    paused = run(cpu, problem, 1100)
    assert sum(calls) == 2
    assert paused.iterations.tolist() == [1100]
    assert_close(paused.image, run(cpu, problem, 1000).image, atol=1e-4, rtol=0)


def test_a_sample_is_solved_as_if_it_were_alone(set_threads):
    """The batch mixes both precisions, both starts, and samples that stop at once or give up."""
    set_threads(2)
    noisy, alpha = blocks(7, 1, 30, 35), torch.tensor([0.1, 0, 1e3, 0.02, 0.1, 4, 0.3])
    noisy[4] += 1e6
    with pytest.warns(ConvergenceWarning, match="sample 4"):
        together = solve_rof(noisy, alpha)
    for sample in 0, 1, 2, 3, 5, 6:
        alone = solve_rof(noisy[sample], alpha[sample])
        assert_identical([x.squeeze() for x in alone], [x[sample].squeeze() for x in together])


def test_a_large_sample_stops_alike_in_bands_and_in_a_batch(set_threads):
    set_threads(2)
    noisy = blocks(2, 1, 260, 270)
    assert_identical(solve_rof(noisy[:1], 0.08), [x[:1] for x in solve_rof(noisy, 0.08)])


@pytest.mark.parametrize("shape", [(2, 3, 1, 1), (3, 2, 5, 7), (3, 1, 500, 401)])
def test_summaries_agree(shape, set_threads):
    set_threads(2)
    batch = blocks(*shape)
    assert_close(cpu.summarise(batch), reference.summarise(batch), atol=1e-12, rtol=0)


def test_the_callers_floating_point_mode_is_restored():
    solve_rof(blocks(1, 1, 8, 8), 0.1)
    assert np.float32(1e-30) * np.float32(1e-10) > 0
