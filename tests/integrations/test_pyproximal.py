import numpy as np
import pylops
import pyproximal
import pytest
from pyproximal.optimization import primal, primaldual

from tv_param.integrations.pyproximal import TV


def scene(dims, dtype=np.float64):
    random = np.random.default_rng(0)
    image = 0.1 * random.normal(size=dims).astype(dtype)
    if np.dtype(dtype).kind == "c":
        image += 0.2j * random.normal(size=dims)
    image[..., dims[-1] // 2 :] += 1
    return image.ravel()


def rms(first, second):
    return np.sqrt(np.mean(np.abs(first - second) ** 2))


@pytest.mark.parametrize(
    ("dims", "dtype"),
    [
        ((30,), np.float64),
        ((9, 12), np.float32),
        ((9, 12), np.complex128),
        ((9, 12), np.complex64),
        ((4, 5, 6), np.float64),
    ],
)
def test_value_and_prox_are_pyproximals(dims, dtype):
    x = scene(dims, dtype)
    ours, theirs = TV(dims, 0.5), pyproximal.TV(dims, 0.5, niter=300, rtol=0)
    assert ours(x) == pytest.approx(theirs(x), rel=1e-6)
    result = ours.prox(x, 0.2)
    assert (result.shape, result.dtype, ours.count) == (x.shape, x.dtype, 1)
    assert rms(result, theirs.prox(x, 0.2)) < 1e-3
    assert np.array_equal(x, scene(dims, dtype))


def test_what_pyproximal_derives_from_the_prox_agrees_too():
    x = scene((9, 12))
    ours, theirs = TV((9, 12), 0.1), pyproximal.TV((9, 12), 0.1, niter=300, rtol=0)
    for use in (
        lambda f: f.proxdual(x, 3.0),
        lambda f: f.grad(x),
        lambda f: (0.5 * f + x[::-1]).prox(x, 0.5),
    ):
        assert rms(use(ours), use(theirs)) < 1e-3


ALGORITHMS = {
    "FISTA": lambda f, g, x: primal.ProximalGradient(
        f, g, x, tau=1, niter=12, acceleration="fista"
    ),
    "backtracking": lambda f, g, x: primal.ProximalGradient(f, g, x, niter=12),
    "ADMM": lambda f, g, x: primal.ADMM(f, g, x, tau=1.0, niter=12)[1],
    "primal-dual": lambda f, g, x: primaldual.PrimalDual(
        f, g, pylops.Identity(x.size), x, tau=1.0, mu=0.9, niter=12
    ),
}


@pytest.mark.parametrize("name", ALGORITHMS)
def test_pyproximals_algorithms_reach_the_objective_of_its_own_tv(name):
    dims = 12, 14
    blur = pylops.Smoothing2D((3, 3), dims)
    y = blur @ scene(dims) + 0.3 * (scene(dims) - scene(dims).round())
    fidelity, theirs = pyproximal.L2(blur, y), pyproximal.TV(dims, 0.02, niter=50, rtol=0)
    results = [ALGORITHMS[name](fidelity, tv, y.copy()) for tv in (TV(dims, 0.02), theirs)]
    reached, wanted, start = (fidelity(x) + theirs(x) for x in [*results, y])
    assert reached == pytest.approx(wanted, rel=1e-3)
    assert reached < 0.8 * start


@pytest.mark.parametrize("dims", [None, 4, [4], (1, 4), (4, 1), (1, 1, 4, 1), np.array([4])])
def test_each_side_of_a_step_moves_by_the_weight_over_its_width(dims):
    tv, step = TV(dims, 2, tol=1e-5), np.array([0, 0, 1, 1])
    assert tv(step) == 2
    np.testing.assert_allclose(tv.prox(step, np.array([0.1])), [0.1, 0.1, 0.9, 0.9], atol=1e-4)


@pytest.mark.parametrize(
    ("offset", "height", "weight", "tol"),
    [
        (0, 1, 0.2, 1e-3),
        (0, 1, 0.2, 1e-7),
        (0, 1 / 3, 1e-8, 1e-3),
        (1e7, 1 / 3, 0.1, 1e-3),
        (0, 1e-60, 2e-61, 1e-3),
        (0, 1e60, 2e59, 1e-3),
        (0, 1, 1e60, 1e-3),
    ],
)
def test_float64_keeps_its_tolerance_where_float32_would_not_do(offset, height, weight, tol):
    result = TV(4, weight, tol=tol).prox(offset + height * np.array([0.0, 0, 1, 1]), 1.0)
    move = min(weight, height) / 2
    exact = offset + np.repeat([move, height - move], 2)
    assert result.dtype == np.float64
    assert rms(result, exact) <= 1.01 * tol * min(height, 32 * weight)


def test_any_layout_of_an_array_is_taken():
    x = scene((9, 12))
    wanted = TV((9, 12)).prox(x, 0.1)
    frozen = np.broadcast_to(x, x.shape)
    for form in frozen, x[::-1].copy()[::-1], x.astype(">f8"), np.asfortranarray(x.reshape(9, 12)):
        result = TV((9, 12)).prox(form, 0.1)
        assert np.array_equal(result, wanted)
        assert result.flags.writeable


def test_sigma_and_the_length_may_change_between_calls():
    tv = TV(None, tol=1e-5)
    for tv.sigma, half in (1.0, 2), (3.0, 2), (0.0, 2), (2.0, 5):
        result = tv.prox(np.repeat([0.0, 1.0], half), 0.1)
        np.testing.assert_allclose(result[:half], 0.1 * tv.sigma / half, atol=1e-4)


def test_pyproximals_own_settings_are_accepted_with_a_warning():
    with pytest.warns(UserWarning, match="niter and rtol and wx will have no effect"):
        tv = TV((9, 12), 1.0, 1, 0.5, wx=2.0)
    assert np.array_equal(tv.prox(scene((9, 12)), 0.1), TV((9, 12)).prox(scene((9, 12)), 0.1))


@pytest.mark.parametrize(
    ("call", "error", "cause"),
    [
        (lambda x: TV((3, 4)).prox(x, 1.0), ValueError, r"has 6 values, but dims=\(3, 4\)"),
        (lambda x: TV(6).prox(x, 0.0), ValueError, "tau must be positive"),
        (lambda x: TV(6).prox(x, x), ValueError, "one number"),
        (lambda x: TV(6).prox(x * np.nan, 1.0), ValueError, "NaN"),
        (lambda x: TV(6, -1.0), ValueError, "sigma"),
        (lambda x: TV((2, 0)), ValueError, "positive integers"),
        (lambda x: TV((2, 2, 2, 2)), ValueError, "more than three axes"),
        (lambda x: TV(6, tolerance=1), TypeError, "tolerance"),
    ],
)
def test_bad_input_names_its_cause(call, error, cause):
    with pytest.raises(error, match=cause):
        call(np.ones(6))
