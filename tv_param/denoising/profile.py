"""The noise of an instrument, measured once and kept in a small file."""

import json
import os
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from tv_param.arithmetic import unaffected
from tv_param.atomic import atomic_write
from tv_param.denoising.arrays import to_numpy
from tv_param.denoising.axes import Axes
from tv_param.denoising.containers import unwrap
from tv_param.denoising.missing import spikes, value_step
from tv_param.denoising.tiles.mosaic import Mosaic
from tv_param.errors import DenoiseWarning
from tv_param.noise import captures
from tv_param.noise.cells import SCALES, SIDE
from tv_param.noise.description import Noise, direction_of, local_mean
from tv_param.noise.frame import ColourFrame

FORMAT, FORMAT_VERSION = "tv-param-noise-profile", 1
#: The noise of more channels than this is taken to be independent.
_MOST_CORRELATED = 8
#: An image whose values vary by less than this share of the noise cannot hold that noise.
_LEAST_SPREAD = 0.2
#: A profile is far from an image's noise if they differ by this factor.
_FAR = 2.0
#: A lone outlier of so many times the noise's RMS is left out of a profile.
_HOT = 7.0
#: Repeats have moved if shifts of the scene explain this share of their differences.
_MOVED = 0.12


@dataclass(frozen=True, eq=False)
class NoiseProfile:
    """An instrument's noise, for ``denoise(image, noise=profile)`` in place of the measurement.

    For each of C channels it holds the spectrum and the growth with brightness, in the numbers that
    the instrument stores. So it also serves those same numbers as floats.

    Attributes:
        brightness: ``(C, 8)``, rising. Beyond these, the variance goes on along a straight line.
        sigma: ``(C, 8)``, the noise's standard deviation at each.
        autocorrelation: ``(C, 16, 31)``, for lags of 0 to 15 rows and −15 to 15 columns.
        correlation: ``(4, C, C)``, between the channels, in detail of 1, 2, 4 and 8 pixels. It is
            None for more than eight channels.
        dtype: The name of the captures' type.
        mosaic: The pattern, if the channels are the four sites of a mosaic.

    Example:
        >>> from tv_param import denoise
        >>> random = np.random.default_rng(0)
        >>> profile = NoiseProfile.from_flat(random.normal(100, 5, (96, 96)))
        >>> round(float(profile.sigma.mean()))
        5
        >>> image = np.kron(np.eye(2), np.full((32, 32), 40)) + random.normal(100, 5, (64, 64))
        >>> bool(denoise(image, noise=profile)[:24, :24].std() < 1)
        True
    """

    brightness: np.ndarray
    sigma: np.ndarray
    autocorrelation: np.ndarray
    correlation: np.ndarray | None
    dtype: str
    mosaic: str | None = None

    def __post_init__(self) -> None:
        channels = len(self.sigma)
        shapes: dict[str, tuple[int, ...]] = {
            "brightness": (channels, captures.KNOTS),
            "sigma": (channels, captures.KNOTS),
            "autocorrelation": (channels, SIDE, 2 * SIDE - 1),
        }
        if self.correlation is not None:
            shapes["correlation"] = SCALES, channels, channels
        for name, shape in shapes.items():
            values = np.array(getattr(self, name), np.float64)
            if values.shape != shape or not np.isfinite(values).all():
                raise ValueError(f"{name} must be finite numbers of shape {shape}")
            if name.endswith("correlation") and np.abs(values).max() > 1.001:
                raise ValueError(f"{name} must lie between -1 and 1")
            object.__setattr__(self, name, values)
        if (self.sigma < 0).any() or (np.diff(self.brightness) < 0).any():
            raise ValueError("sigma must not be negative, and brightness must not fall")
        if np.dtype(self.dtype).kind not in "iuf" or (self.mosaic and channels != 4):
            raise ValueError("dtype must be real, and a mosaic has four channels")

    @classmethod
    def from_flat(
        cls,
        image: Any,
        *,
        channel_axis: int | None = None,
        mask: Any = None,
        mosaic: str | None = None,
    ) -> Self:
        """From a featureless frame or crop, in which all but a smooth trend is noise.

        It shows the growth with brightness only as far as that trend goes. The keywords are those
        of ``denoise``.
        """
        image, given, _ = unwrap(image, channel_axis=channel_axis, axes=None, mask=mask)
        values, valid = to_numpy(image)
        axes = Axes.of(values.shape, given["channel_axis"], given["axes"])
        if len(axes.space) != 2 or axes.separate:
            raise ValueError(f"a flat must be one 2-D image, and this has shape {values.shape}")
        valid = axes.with_mask(valid, given["mask"])
        known = None if valid is None else axes.arranged(valid)[None]
        return cls._measure(captures.split_flat, axes.arranged(values)[None], known, mosaic)

    @classmethod
    def from_repeats(
        cls,
        frames: Any,
        *,
        channel_axis: int | None = None,
        mask: Any = None,
        mosaic: str | None = None,
    ) -> Self:
        """From ``(N, H, W)`` captures of one still scene, in which all that differs is noise.

        A scene with dark and bright parts gives the growth with brightness. A pattern that all
        captures share counts as scene. ``channel_axis`` names a fourth axis.
        """
        frames, given, _ = unwrap(frames, channel_axis=None, axes=None, mask=mask)
        values, valid = to_numpy(frames)
        letters = list("TYX")
        if channel_axis is not None:
            letters.insert(channel_axis % 4, "C")
        # Named dimensions say where the repeats are, whatever they are called.
        named = (given["axes"] or "").replace("S", "C")
        if {"Y", "X"} <= set(named) and len(others := set(named) - set("CYX")) == 1:
            letters = list(named.replace(others.pop(), "T"))
        if values.ndim != len(letters) or values.shape[letters.index("T")] < 2:
            raise ValueError(
                f"repeats must be two or more frames, ({', '.join(letters)}), not {values.shape}"
            )
        axes = Axes.of(values.shape, None, "".join(letters))
        valid = axes.with_mask(valid, given["mask"])
        known = None if valid is None else axes.arranged(valid)
        return cls._measure(captures.split_repeats, axes.arranged(values), known, mosaic)

    @classmethod
    @unaffected
    def _measure(
        cls,
        split: Callable[[Tensor, Tensor], tuple[Tensor, Tensor]],
        values: np.ndarray,
        valid: np.ndarray | None,
        mosaic: str | None,
    ) -> Self:
        if values.dtype.kind == "c":
            raise TypeError("a profile is measured on real values; give it the real parts")
        valid = (np.isfinite(values) & (True if valid is None else valid)).all(0, keepdims=True)
        if mosaic is not None:
            sites = Mosaic(mosaic)
            sites.check(values.shape[2:], values.shape[1])
            values, valid = (sites.packed(x.swapaxes(0, 1)).swapaxes(0, 1) for x in (values, valid))
        if min(values.shape[2:]) < SIDE or valid.sum((2, 3)).min() < SIDE**2:
            raise ValueError(
                f"a profile needs at least {SIDE}×{SIDE} pixels of data in each channel"
            )
        known, frames = (
            torch.from_numpy(valid),
            torch.from_numpy(np.where(valid, values, 0).astype(float)),
        )
        scene, noise = split(frames, known)
        level = float(values.dtype.kind != "f")
        while (hot := _hot_pixels(frames, noise, level) & known).any():
            known = known & ~hot
            scene, noise = split(frames, known)
        if len(frames) > 1 and (share := captures.moved_share(frames, noise, known)) > _MOVED:
            warnings.warn(
                f"the scene moved between the repeats, which explains {share:.0%} of their "
                "differences and makes the profile too strong; align them, or give a flat frame",
                DenoiseWarning,
                stacklevel=4,
            )
        if noise.abs().max() <= 1e-9 * frames.abs().max():
            raise ValueError("the captures show no noise: they are blank, or copies of each other")
        brightness, sigma = captures.growth(scene, noise, known)
        few = noise.shape[1] <= _MOST_CORRELATED
        correlation = captures.channel_correlation(noise).numpy().round(4) if few else None
        lags = captures.autocorrelation(noise).numpy().round(5)
        pattern = mosaic and mosaic.upper()
        return cls(
            brightness=brightness.numpy(),
            sigma=sigma.numpy(),
            autocorrelation=lags,
            correlation=correlation,
            dtype=values.dtype.name,
            mosaic=pattern,
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write it as JSON, whole or not at all."""
        own = {field.name: getattr(self, field.name) for field in fields(self)}
        content = {"format": FORMAT, "format_version": FORMAT_VERSION} | own
        lines = [
            f" {json.dumps(k)}: {json.dumps(x, default=np.ndarray.tolist)}"
            for k, x in content.items()
        ]
        with atomic_write(path) as temporary:
            temporary.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read a file of ``save``."""
        try:
            content = json.loads(Path(path).read_bytes())
        except (ValueError, RecursionError) as error:
            raise ValueError(f"{path} is damaged or is not a noise profile: {error}") from error
        version = content.get("format_version") if isinstance(content, dict) else None
        if not isinstance(version, int) or version < 1 or content.get("format") != FORMAT:
            raise ValueError(f"{path} is not a tv-param noise profile")
        if version > FORMAT_VERSION:
            raise ValueError(
                f"{path} has format version {version}, newer than this release's {FORMAT_VERSION}; "
                "upgrade tv-param"
            )
        try:
            return cls(**{field.name: content[field.name] for field in fields(cls)})
        except KeyError as error:
            raise ValueError(f"{path} is damaged: it has no {error}") from error
        except (TypeError, ValueError, OverflowError) as error:
            raise ValueError(f"{path} is damaged: {error}") from error

    def __str__(self) -> str:
        def line(brightness: np.ndarray, sigma: np.ndarray) -> str:
            ends = [f"{sigma[k]:.3g} at a brightness of {brightness[k]:.4g}" for k in (0, -1)]
            return "sigma " + " to ".join(dict.fromkeys(ends))

        return "; ".join(map(line, self.brightness, self.sigma))

    def sigma_at(self, brightness: np.ndarray) -> np.ndarray:
        """The standard deviation for ``(C, N)`` stored values."""
        rows = []
        for shades, knots, known in zip(brightness, self.brightness, self.sigma**2, strict=True):
            slope = max(0, np.polyfit(knots - knots[0], known, 1)[0]) if np.ptp(knots) else 0
            beyond = shades - shades.clip(knots[0], knots[-1])
            rows.append((np.interp(shades, knots, known) + slope * beyond).clip(known.min() / 4))
        return np.sqrt(rows)


def _hot_pixels(frames: Tensor, noise: Tensor, level: float) -> Tensor:
    """``(1, C, H, W)``: where any capture has a lone outlier."""
    far = noise.abs() > _HOT * noise.square().mean((0, 2, 3), keepdim=True).sqrt()
    hot = torch.zeros_like(far[:1])
    for number in far.flatten(1).any(1).nonzero()[:, 0].tolist():
        hot |= far[number] & spikes(noise[number, None], value_step(frames[number], level))
    return hot


def check_fit(profile: NoiseProfile, channels: int, dtype: np.dtype, mosaic: str | None) -> None:
    """Raise ValueError unless the profile can be that of such an image."""
    own = np.dtype(profile.dtype)
    if profile.mosaic != mosaic:
        cause = f"is of mosaic {profile.mosaic}, and the image of mosaic {mosaic}"
    elif not mosaic and len(profile.sigma) != channels:
        cause = f"has {len(profile.sigma)} channels, and the image {channels}"
    elif dtype.kind == "c" or (
        "f" not in (own.kind, dtype.kind) and own.itemsize != dtype.itemsize
    ):
        cause = f"is of {own.name} values, and the image of {dtype.name}"
    else:
        return
    raise ValueError(f"the noise profile does not fit the image: it {cause}")


class Fitted:
    """A profile beside the ``(1, K, N, h, w)`` sample of some of an image's channels."""

    def __init__(
        self, profile: NoiseProfile, sample: Tensor, channels: Sequence[int], white: int
    ) -> None:
        mixing, channels = profile.correlation, list(channels)
        self.profile = NoiseProfile(
            brightness=profile.brightness[channels] / white,
            sigma=profile.sigma[channels] / white,
            autocorrelation=profile.autocorrelation[channels],
            correlation=None if mixing is None else mixing[:, channels][:, :, channels],
            dtype=profile.dtype,
        )
        values = sample[0].flatten(1).double().numpy(force=True)
        self.sample, self.white = sample, white
        self.sigma = float(
            np.sqrt(np.mean(self.profile.sigma_at(values.mean(1, keepdims=True)) ** 2))
        )
        least = self.profile.sigma_at(values.min(1, keepdims=True))[:, 0]
        #: Why the image cannot hold this noise, if it cannot.
        self.misfit = None
        if (values.std(1) < _LEAST_SPREAD * least).all():
            self.misfit = (
                "the noise profile does not fit the image: "
                f"its noise is {least.max() * white:.3g}, "
                f"and the image's values vary by only {values.std(1).max() * white:.3g}"
            )

    def disagreement(self, *measured: float) -> str | None:
        """A remark if it is far from every blind measurement of the sample. One may be misled."""
        shades = self.sample[0].flatten(2).mean(2).double().numpy(force=True)
        typical = np.exp(np.log(self.profile.sigma_at(shades) + 1e-300).mean(1))
        own = float(np.sqrt(np.mean(typical**2)))
        if min(measured) / _FAR <= own <= _FAR * max(measured):
            return None
        near = max if own > max(measured) else min
        effect = "detail is lost" if near is max else "noise is left, unless that is fine texture"
        return (
            f"the profile's noise is about {own * self.white:.3g} here, and that in the image "
            f"about {near(measured) * self.white:.3g}, so {effect}; measure the profile with the "
            "image's gain and exposure, or leave out noise (--noise)"
        )

    def noise(self, frame: ColourFrame) -> Noise:
        """In the planes of the sample's frame."""
        shades = local_mean(frame.brightness(frame.to_planes(self.sample))[0]).flatten(1).double()
        darkest, span = shades.amin(1), (shades.amax(1) - shades.amin(1)).clamp_min(1e-6)
        points = darkest[:, None] + span[:, None] * torch.linspace(0, 1, 33).to(shades)
        points = torch.cat([0 * points[:, :1], points], 1)  # The first is the mean.
        rotated, unit = bool(frame.rotated), float(frame.unit)
        stored = frame.centre.T + unit * points / (len(points) ** 0.5 if rotated else 1)
        sigma = torch.from_numpy(self.profile.sigma_at(stored.numpy(force=True))) / unit
        shape = captures.octave_levels(torch.from_numpy(self.profile.autocorrelation))
        levels = sigma[..., None] * shape[:, None]  # (C, points, SCALES)
        if rotated:
            basis, mixing = frame.basis[0].double().cpu(), self.profile.correlation
            if mixing is None:
                variance = torch.tensordot(basis.square(), levels.square(), 1)
            else:
                parts = basis[:, :, None, None] * levels
                variance = torch.einsum(
                    "ijps,sjk,ikps->ips", parts, torch.from_numpy(mixing), parts
                )
            levels = variance.clamp_min(0).sqrt()
        sizes = levels[..., :2].norm(dim=2).clamp_min(1e-30).to(shades)
        logs = (sizes[:, 1:] / sizes[:, :1]).log()
        near = 1 - torch.from_numpy(self.profile.autocorrelation[:, :2, SIDE - 2 : SIDE + 1])
        direction = direction_of(near[:, [1, 0, 1, 1], [1, 2, 2, 0]])
        direction = direction.mean(0).expand_as(direction) if rotated else direction
        noise = Noise.through(levels[:, 0].to(shades), darkest, span, logs)
        return noise._replace(direction=direction.to(shades))
