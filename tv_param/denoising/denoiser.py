"""Denoise one signal, image or volume. Both ``denoise`` and the command run this."""

import numpy as np
import torch
from torch import Tensor

from tv_param.denoising.arrays import store, to_floats, white_of
from tv_param.denoising.missing import fill
from tv_param.denoising.report import NoiseReport, Outcome, explain_unchanged
from tv_param.denoising.solver import Solver
from tv_param.models import AutoAlphaPredictor, Denoised
from tv_param.models.auto.survey import survey_batch
from tv_param.noise.white import estimate_sigma


class Denoiser(Solver):
    """Takes stored values to the solver and back, and reports what happened."""

    @torch.no_grad()
    def run(
        self,
        values: np.ndarray,
        valid: np.ndarray | None,
        out: np.ndarray,
        white: int | None = None,
        bits: int | None = None,
    ) -> Outcome:
        """Denoise ``(C, *space)`` values into ``out``, another array of their shape and type.

        ``white`` is the stored value that counts as 1, and ``bits`` bounds an integer result.
        """
        white = white or white_of(values.dtype)
        if (self.sigma or 0) > 1 and white > 1:
            raise ValueError(
                f"sigma {self.sigma:g} is more than the whole range of 0 to 1; "
                f"for {self.sigma:g} grey levels write {self.sigma:g}/{white}"
            )
        valid = _finite(values, valid)
        sources = _sources(values, valid)
        distinct = sorted(set(sources.values()))
        if not distinct:
            out[...] = values
            alpha = torch.tensor(self.strength * (self.alpha or 0.0))
            sigma = (self.sigma or 0.0) if self.uses_sigma else None
            return Outcome(alpha, sigma, None, None if self._told_to_rest else "it is blank", False)

        parts = 2 if values.dtype.kind == "c" else 1
        batch, known = self._load(
            values[distinct], valid if valid is None else valid[distinct], white
        )
        # An axis of length 1 has no neighbours.
        space = [size for size in values.shape[1:] if size > 1]
        batch = batch.view(1, -1, *space)
        known = known if known is None else known.reshape(batch.shape)
        result, noise = self.solve(batch, known, parts == 2)

        solved = result.image.view(len(distinct), parts, *values.shape[1:])
        for channel in range(len(values)):
            if channel in sources:
                store(solved[distinct.index(sources[channel])], out[channel], white, bits)
            else:
                out[channel] = values[channel]
        if valid is not None:
            np.copyto(out, values, where=~valid)
        alpha = result.alpha[0, 0]
        sigma = None if result.sigma is None else result.sigma.item()
        return Outcome(
            alpha.reshape(values.shape[1:] if alpha.numel() > 1 else ()),
            sigma,
            noise,
            *self._explain(batch, known, result, 1 / white if values.dtype.kind in "iu" else 0),
        )

    @torch.no_grad()
    def measure(self, values: np.ndarray, valid: np.ndarray | None) -> NoiseReport:
        """The noise in each channel of ``(C, H, W)`` values."""
        assert isinstance(self.predictor, AutoAlphaPredictor)
        batch, known = self._load(values, _finite(values, valid), white_of(values.dtype))
        # Each channel is a sample, so that a faint one is not scaled by a bright one.
        reports = []
        for channel in range(len(values)):
            plane = batch[:, channel, None]
            mask = known if known is None else known[:, channel, None]
            survey = survey_batch(self.predictor.feature_map.meter, plane, None, mask)
            reports.append(NoiseReport.of(plane, survey))
        return NoiseReport(*map(np.concatenate, zip(*reports, strict=True)))

    def _load(
        self, values: np.ndarray, valid: np.ndarray | None, white: int
    ) -> tuple[Tensor, Tensor | None]:
        batch = to_floats(values, white).to(self.device)
        if valid is None:
            return batch, None
        known = torch.from_numpy(valid.repeat(batch.shape[1] // len(valid), 0))[None].to(
            self.device
        )
        return fill(batch, known), known

    @property
    def _told_to_rest(self) -> bool:
        return 0 in (self.alpha, self.sigma, self.strength)

    def _explain(
        self, batch: Tensor, valid: Tensor | None, result: Denoised, level: float
    ) -> tuple[str | None, bool]:
        if self._told_to_rest:
            return None, False
        settings = {"alpha": self.alpha, "sigma": self.sigma}
        if self.strength < 1:
            settings["strength"] = self.strength
        setting = " with ".join(f"{name} {x:g}" for name, x in settings.items() if x is not None)
        if self.predictor is not None and not self.uses_sigma:
            setting = setting or "the weight that this model learned for other values"
        if result.sigma is not None and self.sigma is None:
            noise = result.sigma.item()
        else:
            noise = estimate_sigma(batch if batch.ndim > 3 else batch[:, :, None]).item()
        return explain_unchanged(batch, result.image, valid, noise, level, setting)


def _finite(values: np.ndarray, valid: np.ndarray | None) -> np.ndarray | None:
    """Where there is data, or None if that is everywhere."""
    if values.dtype.kind in "fc":
        valid = np.isfinite(values) if valid is None else valid & np.isfinite(values)
    return None if valid is None or valid.all() else valid


def _sources(values: np.ndarray, valid: np.ndarray | None) -> dict[int, int]:
    """For each channel that is not constant, the channel whose result it takes.

    Grey stored as RGB is one channel, because its three copies share their noise. A constant
    channel has none. Either would mislead an estimate of the noise.
    """
    data = values if valid is None else [x[known] for x, known in zip(values, valid, strict=True)]
    varying = [k for k, x in enumerate(data) if x.size and (x != x.flat[0]).any()]
    repeated = all(
        np.array_equal(data[varying[0]], data[k])
        and (valid is None or np.array_equal(valid[varying[0]], valid[k]))
        for k in varying[1:]
    )
    return {k: varying[0] if repeated else k for k in varying}
