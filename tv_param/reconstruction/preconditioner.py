"""A preconditioner for operators that are nearly convolutions, such as a blur or a CT scan.

A*A is probed with noise whose spectrum is flat. The RMS response at each frequency stands for its
eigenvalue there. That is exact for a periodic blur, and otherwise errs on the safe, high side.
"""

import torch
from torch import Tensor

from tv_param.reconstruction.least_squares import Fit, LeastSquares, fit_near
from tv_param.reconstruction.operators import random_like
from tv_param.rof.operators import per_sample

_PROBES = 6
#: The trial takes so many conjugate gradients under this penalty.
_TRIAL_STEPS, _TRIAL_PENALTY = 4, 0.1


def preconditioned(term: LeastSquares) -> LeastSquares:
    """The term with an ``inverse``, for those of its problems that one helps in a trial."""
    space, axes = term.blank.shape[2:], tuple(range(2, term.blank.ndim))
    generator, power = torch.Generator().manual_seed(5), term.blank.new_zeros(())
    for _ in range(_PROBES):
        phases = torch.fft.rfftn(random_like(term.blank, generator), dim=axes).sgn()
        response = term.adjoint(term.forward(torch.fft.irfftn(phases, space, axes)))
        power = power + torch.fft.rfftn(response, dim=axes).abs().square() / _PROBES

    def with_spectrum(spectrum: Tensor) -> LeastSquares:
        def inverse(values: Tensor, penalty: Tensor) -> Tensor:
            transformed = torch.fft.rfftn(values, dim=axes)
            return torch.fft.irfftn(transformed * (spectrum + penalty).reciprocal(), space, axes)

        return term._replace(inverse=inverse)

    centre = random_like(term.blank, generator)
    helps = _left(with_spectrum(power.sqrt()), centre) < _left(term, centre) / 2
    return with_spectrum(power.sqrt() * per_sample(helps, power)) if helps.any() else term


def _left(term: LeastSquares, centre: Tensor) -> Tensor:
    """The gradient that remains after the trial."""
    penalty = term.data.new_full((len(term.data),), _TRIAL_PENALTY)
    fit = fit_near(term, Fit(term.blank, term.blank), centre, penalty, 0, _TRIAL_STEPS)
    return term.size(fit.slope + _TRIAL_PENALTY * (fit.image - centre))
