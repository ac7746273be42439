"""Carry out the check command."""

import argparse
import math
import time
from collections.abc import Callable

import torch

from tv_param.cli.check.cases import CASES, MODEL, Case, picture
from tv_param.cli.check.system import describe
from tv_param.cli.messages import explain, say, warnings_as_lines
from tv_param.cli.options import device_from, using_backend
from tv_param.rof import tv_denoise
from tv_param.rof.backends import backend_name
from tv_param.simd.deferral import compiling_at_once

_COLUMN = 28
_TIMED_SECONDS = 0.3


@compiling_at_once()
def check(args: argparse.Namespace) -> int:
    """Return 1 if any case fails."""
    if args.size < 1:
        raise ValueError(f"--size must be at least 1, not {args.size}")
    for title, text in describe():
        say(f"{title + ':':14}{text}")
    with warnings_as_lines(shown=True):
        device = device_from(args)
        backend = backend_name(device)
        say("")
        say(f"The {backend} back end on {device}, against plain torch on the CPU.")
        say("The first run compiles, which can take minutes.")
        passed = [_compare(name, case, device) for name, case in CASES.items()]
        if torch.backends.mps.is_available():
            passed.append(_compare("the auto model on MPS", MODEL, torch.device("mps")))
        if all(passed):
            _show_speed(dict.fromkeys((backend, "torch")), device, args.size)
    say("")
    say(f"{sum(passed)} of {len(passed)} checks passed.")
    return 0 if all(passed) else 1


def _compare(name: str, case: Case, device: torch.device) -> bool:
    try:
        with using_backend("torch"):
            expected = case.run(torch.device("cpu"), True)
        pairs = zip(case.run(device, False), expected, strict=True)
        shares = [x.cpu().double().dist(y.double()) / y.double().norm() for x, y in pairs]
    except Exception as error:  # Whatever went wrong belongs in the report.
        say(f"  {name:{_COLUMN}}FAILED  {type(error).__name__}: {explain(error)}")
        return False
    passed = (distance := torch.stack(shares).max().item()) <= case.allowed
    verdict = "ok" if passed else "FAILED"
    say(f"  {name:{_COLUMN}}{verdict:8}differs by {distance:.1e}, of {case.allowed:.0e} allowed")
    return passed


def _show_speed(backends: dict[str, None], device: torch.device, size: int) -> None:
    noisy = picture(1, 1, size, size).to(device)
    tracked = noisy.clone().requires_grad_()
    say("")
    say(f"{f'One {size}×{size} image, in ms':{_COLUMN + 2}}{'solve':>9}{'with gradient':>16}")
    for name in backends:
        with using_backend(name):
            solve = _milliseconds(lambda: tv_denoise(noisy, 0.08))
            both = _milliseconds(
                lambda: torch.autograd.grad(tv_denoise(tracked, 0.08).square().sum(), tracked)[0]
            )
        say(f"  {name:{_COLUMN}}{solve:9.1f}{both:16.1f}")


def _milliseconds(job: Callable[[], torch.Tensor]) -> float:
    """The best of at least two runs, since the first may compile."""
    runs, best, end = 0, math.inf, time.perf_counter() + _TIMED_SECONDS
    while runs < 2 or time.perf_counter() < end:
        began = time.perf_counter()
        job().sum().item()  # This waits for the device.
        runs, best = runs + 1, min(best, time.perf_counter() - began)
    return 1000 * best
