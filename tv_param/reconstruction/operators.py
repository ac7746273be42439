"""A user's operator as a pair of functions on tensors, and the checks that they are such a pair."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

Linear = Callable[[Tensor], Tensor]

#: Rounding and the approximations of a non-uniform FFT stay far below this relative error.
_MISMATCH = 0.02
_TRIALS = 3


class Operator(NamedTuple):
    """A linear map and its adjoint under the real inner product ``Re⟨·, ·⟩``."""

    forward: Linear
    adjoint: Linear
    blank: Tensor  # zeros of the image's shape and type


def as_operator(
    y: Tensor, operator: Any, adjoint: Linear | None, shape: Sequence[int] | None, real: bool
) -> Operator:
    """Check any form that ``reconstruct`` takes. ``real`` decides x's type if nothing else does."""
    if hasattr(operator, "matvec"):
        _require_no_adjoint(adjoint, "a LinearOperator")
        return _checked(_of_matrix(y, operator, shape, real), y)
    if hasattr(operator, "A"):
        _require_no_adjoint(adjoint, "a DeepInverse physics")
        return _checked(_of_physics(y, operator, shape), y)
    if not callable(operator):
        raise TypeError(
            "operator must be a function, a DeepInverse physics, or a SciPy or PyLops "
            f"LinearOperator, not {type(operator).__name__}; "
            "scipy.sparse.linalg.aslinearoperator takes a matrix"
        )
    if adjoint is not None:
        return _checked(Operator(operator, adjoint, _blank_from(adjoint, y, shape)), y)
    if shape is None:
        raise ValueError("give adjoint, or the image's shape so that autograd can find the adjoint")
    blank = y.new_zeros(tuple(shape), dtype=y.real.dtype if real else y.dtype)
    return _checked(_by_autograd(operator, blank, y), y)


def _require_no_adjoint(adjoint: Linear | None, what: str) -> None:
    if adjoint is not None:
        raise ValueError(f"{what} brings its own adjoint, so give none")


def _blank_from(adjoint: Linear, y: Tensor, shape: Sequence[int] | None) -> Tensor:
    if not callable(adjoint):
        raise TypeError(f"adjoint must be a function, not {type(adjoint).__name__}")
    image = _call(adjoint, y, "adjoint")
    if shape is not None and tuple(shape) != image.shape:
        raise ValueError(f"shape is {tuple(shape)}, but adjoint(y) has {tuple(image.shape)}")
    return y.new_zeros(image.shape, dtype=_complex(y) if image.is_complex() else y.real.dtype)


def _complex(like: Tensor) -> torch.dtype:
    return torch.promote_types(like.dtype, torch.complex64)


def _of_physics(y: Tensor, physics: Any, shape: Sequence[int] | None) -> Operator:
    if not hasattr(physics, "A_adjoint"):
        raise ValueError(
            f"{type(physics).__name__} has no A_adjoint, so it is not a linear physics"
        )
    own = Operator(physics.A, physics.A_adjoint, _blank_from(physics.A_adjoint, y, shape))
    _check_forward(own, y)
    # Some offer a back-projection that is only like the adjoint.
    return own if _mismatch(own, y) <= _MISMATCH else _by_autograd(physics.A, own.blank, y)


def _of_matrix(y: Tensor, matrix: Any, shape: Sequence[int] | None, real: bool) -> Operator:
    if shape is None:
        raise ValueError("a LinearOperator sees flat vectors, so give the image's shape")
    if tuple(matrix.shape) != (y.numel(), int(np.prod(shape))):
        raise ValueError(
            f"the operator is {matrix.shape[0]}×{matrix.shape[1]}, but y has {y.numel()} values, "
            f"and shape {tuple(shape)} has {np.prod(shape)}"
        )
    blank = y.new_zeros(tuple(shape), dtype=y.real.dtype if real else y.dtype)

    def apply(product: Callable[[np.ndarray], Any], values: Tensor, like: Tensor) -> Tensor:
        result = np.array(product(values.flatten().numpy(force=True)))
        return torch.from_numpy(result).to(like.device).reshape(like.shape)

    def adjoint(values: Tensor) -> Tensor:
        try:
            return apply(matrix.rmatvec, values, blank)
        except NotImplementedError:
            raise ValueError("the LinearOperator has no adjoint; give it an rmatvec") from None

    return Operator(lambda image: apply(matrix.matvec, image, y), adjoint, blank)


def _by_autograd(forward: Linear, blank: Tensor, y: Tensor) -> Operator:
    """A linear function has one derivative, so one graph serves every call."""
    with torch.inference_mode(False), torch.enable_grad():
        image = blank.clone().requires_grad_()
        measured = _call(forward, image.clone(), "operator")
    _check_shape(measured, image, y)
    if not measured.requires_grad:
        raise ValueError("autograd cannot follow the operator, so give its adjoint")

    def adjoint(values: Tensor) -> Tensor:
        return torch.autograd.grad(measured, image, like(values, measured), retain_graph=True)[0]

    return Operator(forward, adjoint, blank)


def like(values: Tensor, model: Tensor) -> Tensor:
    """In another's type. The real part is the adjoint of taking real values as complex."""
    return (values if model.is_complex() else values.real).to(model.dtype)


def _call(function: Linear, values: Tensor, name: str) -> Tensor:
    try:
        result = function(values)
    except (RuntimeError, IndexError, AssertionError) as error:
        raise ValueError(
            f"the {name} fails on a {values.dtype} tensor of shape {tuple(values.shape)}: {error}"
        ) from error
    if not isinstance(result, Tensor):
        raise TypeError(
            f"the {name} must return a tensor, not {type(result).__name__}; "
            "for functions on arrays, use scipy.sparse.linalg.LinearOperator"
        )
    return result


def _checked(operator: Operator, y: Tensor) -> Operator:
    _check_forward(operator, y)
    if not (error := _mismatch(operator, y)) <= _MISMATCH:
        raise ValueError(
            "adjoint is not the adjoint of the operator: for random x and v, ⟨Ax, v⟩ and ⟨x, A*v⟩ "
            f"differ by {error:.0%}. An inverse or a filtered back-projection will not do. "
            "Give shape in its place, and autograd finds it"
        )
    # Copies, since a function may change or return its argument.
    return Operator(
        forward=lambda image: like(operator.forward(image.clone()), y),
        adjoint=lambda values: like(operator.adjoint(values.clone()), operator.blank),
        blank=operator.blank,
    )


def _check_shape(measured: Tensor, image: Tensor, y: Tensor) -> None:
    if measured.shape != y.shape:
        raise ValueError(
            f"the operator takes an image of shape {tuple(image.shape)} to "
            f"{tuple(measured.shape)}, but y has shape {tuple(y.shape)}"
        )


def _check_forward(operator: Operator, y: Tensor) -> None:
    generator = torch.Generator().manual_seed(0)
    first, second = (random_like(operator.blank, generator) for _ in range(2))
    a, b, both = (
        _call(operator.forward, x.clone(), "operator") for x in (first, second, 3 * first - second)
    )
    _check_shape(a, first, y)
    if not a.isfinite().all():
        raise ValueError("the operator returns NaN or infinity")
    if not a.any():
        raise ValueError("the operator returns only zeros")
    if a.is_complex() and not y.is_complex() and _norm(a.imag) > _MISMATCH * _norm(a.real):
        raise ValueError("the operator returns complex values, but y is real")
    if not (error := _norm(both - 3 * a + b) / _norm(3 * a - b)) <= _MISMATCH:
        raise ValueError(
            f"the operator is not linear: A(3u − v) and 3A(u) − A(v) differ by {error:.0%}. "
            "It must not add noise or an offset, clip, or take a magnitude"
        )


def _mismatch(operator: Operator, y: Tensor) -> float:
    """About the relative error of the adjoint's entries."""
    generator, errors = torch.Generator().manual_seed(1), []
    for _ in range(_TRIALS):
        image, values = random_like(operator.blank, generator), random_like(y, generator)
        measured = like(operator.forward(image.clone()), y)
        back = like(_call(operator.adjoint, values.clone(), "adjoint"), image)
        errors.append(abs(_inner(measured, values) - _inner(image, back)) / _norm(measured))
    return float(np.sqrt(np.mean(np.square(errors))))


def random_like(values: Tensor, generator: torch.Generator) -> Tensor:
    """Standard Gaussian values, which are the same on every device."""
    return torch.randn(values.shape, generator=generator, dtype=values.dtype, device="cpu").to(
        values
    )


def _inner(first: Tensor, second: Tensor) -> float:
    return float(np.vdot(_wide(first), _wide(second)).real)


def _norm(values: Tensor) -> float:
    return float(np.linalg.norm(_wide(values)))


def _wide(values: Tensor) -> np.ndarray:
    return values.flatten().numpy(force=True).astype(complex if values.is_complex() else float)
