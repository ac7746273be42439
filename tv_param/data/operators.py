"""Made-up inverse problems: a periodic filter, then a mask, then white noise.

That one form stands for blur, missing pixels, enlargement, undersampled MRI and sparse-view CT.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from tv_param.noise.synthetic.filters import log_uniform


class Measured(NamedTuple):
    clean: Tensor  # (C, side, side)
    transfer: Tensor  # (1, side, side // 2 + 1), the filter's spectrum
    known: Tensor  # (1, side, side)
    gram: Tensor  # the spectrum of AA*, which is a periodic filter of the known values too
    y: Tensor
    sigma: Tensor

    def fit_near(self, centre: Tensor, penalty: Tensor) -> Tensor:
        """The minimiser of ``½‖Ax − y‖² + ½ρ‖x − centre‖²``, by Woodbury's identity."""
        misfit = self.y - self.known * _filtered(centre, self.transfer)
        return centre + _filtered(misfit, self.transfer.conj() / (penalty + self.gram))


def _filtered(image: Tensor, spectrum: Tensor) -> Tensor:
    return torch.fft.irfft2(torch.fft.rfft2(image) * spectrum)


def random_problem(scene: Tensor, channels: int, random: np.random.Generator) -> Measured:
    """Of a square scene whose side 12 divides. Two channels are the parts of a complex image."""
    clean, side = scene.mean(0, keepdim=True).clamp(0, 1), scene.shape[-1]
    rows, columns = np.fft.fftfreq(side)[:, None], np.fft.rfftfreq(side)
    if random.random() < 0.25:  # A body on a blank ground, as in a scan.
        across = np.linspace(-1, 1, side)[:, None] + random.normal(0, 0.4, 2)
        inside = np.hypot(across[:, :1], across[:, 1] * random.uniform(0.7, 1.3))
        clean = clean * torch.from_numpy(np.clip((1 - inside) * side / 3, 0, 1)).float()
    if channels == 2:
        turns = random.normal(0, 0.15, 2) @ np.indices((side, side)).swapaxes(0, 1) / side
        phase = 2 * np.pi * (turns + random.random())
        clean = clean * torch.from_numpy(np.stack([np.cos(phase), np.sin(phase)])).float()

    transfer, known = np.ones_like(rows * columns, complex), np.ones((side, side), bool)
    lattice = known
    kind = "mri" if channels == 2 else random.choice(list(_SHARES), p=list(_SHARES.values()))
    sigma = log_uniform(random, 0.002, 0.06)
    if kind == "gaps":
        known, sigma = random.random((side, side)) < random.uniform(0.15, 1.0), 1.6 * sigma
    elif kind == "enlargement":
        factor = int(random.choice([2, 2, 3, 4]))
        transfer = transfer * _bell(rows, columns, factor * random.uniform(0.25, 0.65))
        known = lattice = (np.indices((side, side)) % factor == 0).all(0)
    else:
        transfer = transfer * _FILTERS[kind](rows, columns, random)
    # A real filter's spectrum has a symmetry, which a random one lacks.
    spectrum = torch.fft.rfft2(torch.fft.irfft2(torch.from_numpy(transfer.astype("c8"))))[None]
    mask = torch.from_numpy(known)[None]
    noise = torch.from_numpy(random.standard_normal(clean.shape, np.float32))
    y = mask * (_filtered(clean, spectrum) + sigma * noise)
    gram = torch.fft.rfft2(torch.fft.irfft2(spectrum.abs().square()) * torch.from_numpy(lattice))
    return Measured(
        clean=clean,
        transfer=spectrum,
        known=mask,
        gram=gram.real.clamp_min(0),
        y=y,
        sigma=torch.tensor(sigma).view(1, 1, 1),
    )


def _bell(rows: np.ndarray, columns: np.ndarray, width: float) -> np.ndarray:
    return np.exp(-2 * (np.pi * width) ** 2 * (rows**2 + columns**2))


def _gaussian(rows: np.ndarray, columns: np.ndarray, random: np.random.Generator) -> np.ndarray:
    return _bell(rows * random.uniform(0.7, 1.3), columns, log_uniform(random, 0.6, 2.5))


def _defocus(rows: np.ndarray, columns: np.ndarray, random: np.random.Generator) -> np.ndarray:
    places = rows * len(rows)
    disc = np.clip(log_uniform(random, 1.2, 5.5) + 0.5 - np.hypot(places, places.T), 0, 1)
    return np.fft.rfft2(disc / disc.sum())


def _shake(rows: np.ndarray, columns: np.ndarray, random: np.random.Generator) -> np.ndarray:
    path = random.normal(size=(2, 48)).cumsum(1).cumsum(1)
    path -= np.linspace(0, random.random(), 48) * path[:, -1:]
    path -= path.mean(1, keepdims=True)
    path *= random.uniform(2, 11) / np.abs(path).max()
    waves = np.exp(-2j * np.pi * rows * path[0]) @ np.exp(-2j * np.pi * path[1, :, None] * columns)
    return waves / 48 * _bell(rows, columns, random.uniform(0.3, 0.7))


def _mri(rows: np.ndarray, columns: np.ndarray, random: np.random.Generator) -> np.ndarray:
    lines = random.random() < 0.6
    radius = (
        np.abs(rows if random.random() < 0.5 else columns) if lines else np.hypot(rows, columns)
    )
    rank = random.random(radius.shape) * (radius > 0.035) * (0.03 + radius) ** random.uniform(0, 2)
    rank = np.broadcast_to(rank, (len(rows), len(columns)))
    mirrored = np.roll(rank[::-1], 1, 0)
    rank = np.where((rows < 0) & (lines | (columns == 0)), mirrored, rank)
    return rank <= np.quantile(rank, 1 / random.uniform(2, 5 if lines else 9))


def _ct(rows: np.ndarray, columns: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """Each view measures one line through the middle of the spectrum."""
    views = round(len(rows) * log_uniform(random, 0.1, 0.6))
    angles = np.pi * (np.arange(views)[:, None, None] + random.random()) / views
    apart = len(rows) * (rows * np.cos(angles) + columns * np.sin(angles))
    return np.clip(1 - np.abs(apart), 0, 1).sum(0) ** 0.5 * random.uniform(0.2, 0.6)


_FILTERS: dict[str, Callable[[np.ndarray, np.ndarray, np.random.Generator], np.ndarray]] = {
    "shake": _shake,
    "defocus": _defocus,
    "gaussian": _gaussian,
    "mri": _mri,
    "ct": _ct,
}
_SHARES = {
    "shake": 0.18,
    "defocus": 0.12,
    "gaussian": 0.12,
    "gaps": 0.18,
    "enlargement": 0.15,
    "mri": 0.08,
    "ct": 0.17,
}
