import torch

from tv_param.optim.lbfgs import minimise


def test_it_finds_the_end_of_rosenbrocks_valley():
    def rosenbrock(point):
        x, y = point
        gradient = torch.stack([2 * (x - 1) - 400 * x * (y - x**2), 200 * (y - x**2)])
        return ((1 - x) ** 2 + 100 * (y - x**2) ** 2).item(), gradient

    start = torch.tensor([-0.5, 1.0], dtype=torch.float64)
    end = minimise(rosenbrock, start, lambda _, v: v, max_iter=200, finished=lambda _: False)
    torch.testing.assert_close(end, torch.ones_like(end), rtol=0, atol=1e-6)


def test_the_exact_inverse_hessian_solves_a_quadratic_in_one_step():
    scales = torch.logspace(0, 8, 5, dtype=torch.float64)
    end = minimise(
        lambda x: ((scales * x**2).sum().item() / 2, scales * x),
        torch.ones_like(scales),
        lambda _, vector: vector / scales,
        max_iter=1,
        finished=lambda _: False,
    )
    assert end.abs().max() < 1e-12
