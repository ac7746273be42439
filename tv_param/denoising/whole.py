"""The decisions that all tiles of an array share, made from a sample of it."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from tv_param.denoising.arrays import to_batch, to_floats
from tv_param.denoising.decades import Compression, choose_compression
from tv_param.denoising.error_map import even_out
from tv_param.denoising.hints import angle_hint
from tv_param.denoising.missing import mend, undeclared_fills, value_step
from tv_param.denoising.profile import Fitted
from tv_param.denoising.settings import Settings
from tv_param.denoising.tiles.layout import Layout
from tv_param.denoising.tiles.stats import ArrayStats
from tv_param.devices import upload
from tv_param.noise.description import Noise
from tv_param.noise.white import white_sigma
from tv_param.pipeline import Run, Survey
from tv_param.pipeline.model import white_survey
from tv_param.rof.operators import Spacing

#: A given σ is impossible if it is this many times the standard deviation of the values.
_IMPOSSIBLE = 3.0


class Compressed(NamedTuple):
    compression: Compression
    survey: Survey  # of the compressed values
    span: float  # their greatest less their least


class Whole(NamedTuple):
    """All that a tile needs to know of the array that it is part of, with white as 1."""

    layout: Layout
    sources: dict[int, int]  # as in ``ArrayStats``; empty if nothing is to be solved
    sigma: float | None = None  # as given, or what is typical of a map or a profile
    survey: Survey = Survey(())
    spacing: Spacing = None  # the layout's, unless the data have overruled it
    stand_ins: Tensor | None = None  # (1, K): for a channel that has no data in a tile
    span: float = 0.0  # the greatest value less the least
    noise: float = 0.0  # as found, whatever was given
    spike_step: float | None = None  # the step between values, if outliers are to be filled in
    compressed: Compressed | None = None
    remarks: tuple[str, ...] = ()
    plan: Any = None  # what a subclass of the denoiser has decided


class _Sample(NamedTuple):
    """``(1, K, N, h, w)`` values whose gaps are filled."""

    values: Tensor
    known: Tensor | None
    stand_ins: Tensor
    extremes: Tensor  # the whole's least and greatest value, on any device
    spike_step: float | None


def survey_whole(settings: Settings, stats: ArrayStats, layout: Layout) -> Whole:
    white, remarks = layout.storage.white, []
    given = stats.sigma if settings.mapped else settings.sigma
    settings.check_units(given, white)
    if not stats.sources:
        return Whole(layout=layout, sources={}, sigma=given)
    if fills := undeclared_fills(_known_values(stats), stats.extremes):
        stats, layout = _without(stats, layout, fills)
        remarks.append(
            f"the value {fills[-1]:.6g} lies far beyond all others, so it is taken to mark missing "
            "data; nodata (--nodata) declares it"
        )
    sample, run = _mended(settings, stats, layout), settings.run_for(layout)

    profile = None
    if settings.profile:
        solved, own = sorted(set(stats.sources.values())), layout.profile_channels
        profile = Fitted(
            settings.profile, sample.values, [own[k] if own else k for k in solved], white
        )
        if profile.misfit and layout.alone:
            raise ValueError(profile.misfit)
        if profile.misfit:  # Such as a dark frame within a stack.
            return Whole(
                layout=layout,
                sources={},
                sigma=given,
                remarks=(f"{profile.misfit}; it is left as it was",),
            )
        given = profile.sigma
    survey = _survey(settings, run, sample, given, stats.sample_sigma)
    found = survey.sigma if settings.blind else None
    noise = float(
        white_sigma(sample.values, sample.known, len(run.space)) if found is None else found
    )

    if profile:
        blind = _survey(settings, run, sample, None, None).sigma if survey.frame else None
        remarks += filter(
            None, [profile.disagreement(noise, float(noise if blind is None else blind))]
        )
        if survey.frame is not None and survey.noise is not None:
            described = (x.to(survey.noise.levels) for x in profile.noise(survey.frame))
            survey = survey._replace(noise=Noise(*described))
    elif given is not None and given > _IMPOSSIBLE * (spread := float(sample.values.std())) > 0:
        unit = f", where 1 stands for the stored value {white}" if white > 1 else ""
        remarks.append(
            f"sigma is about {given:.3g}, but the values vary by only {spread:.3g}{unit}"
        )
    remarks += filter(None, [angle_hint(sample.values * white)])

    spacing = layout.spacing
    if not layout.trusted:
        spacing = run.model.revise_spacing(survey, spacing, depth=run.order[0])
        if spacing is not None and spacing != layout.spacing:
            said = "the file's" if layout.spacing else "an even"
            steps = " ".join(f"{step / min(spacing):.2g}" for step in spacing)
            remarks.append(
                f"its slices do not look like {said} spacing, so {steps} is used; "
                "spacing (--spacing) sets it"
            )
    may_compress = settings.blind and layout.storage.dtype.kind != "c"
    return Whole(
        layout=layout,
        sources=stats.sources,
        sigma=given,
        survey=survey,
        spacing=spacing,
        stand_ins=sample.stand_ins,
        span=float(sample.extremes.diff()),
        noise=noise,
        spike_step=sample.spike_step,
        compressed=_compressed(run, sample, survey) if may_compress else None,
        remarks=tuple(remarks),
    )


def _known_values(stats: ArrayStats) -> np.ndarray:
    return stats.sample if stats.valid is None else stats.sample[stats.valid]


def _without(
    stats: ArrayStats, layout: Layout, fills: tuple[float, ...]
) -> tuple[ArrayStats, Layout]:
    """As if those values had been declared. The sample's extremes stand in for the whole's."""
    valid = ~np.isin(stats.sample, fills) & (True if stats.valid is None else stats.valid)
    rest = stats.sample[valid]
    extremes = np.where(np.isin(stats.extremes, fills), [rest.min(), rest.max()], stats.extremes)
    storage = layout.storage._replace(nodata=(*layout.storage.nodata, *fills))
    return stats._replace(valid=valid, extremes=extremes), layout._replace(storage=storage)


def _mended(settings: Settings, stats: ArrayStats, layout: Layout) -> _Sample:
    storage = layout.storage
    ends = to_floats(stats.extremes, storage.white)[0]
    values, known = to_batch(stats.sample, stats.valid, storage.white, settings.device)
    stand_ins = values.mean((2, 3, 4))
    if known is not None:
        means = values.masked_fill(~known, torch.nan).nanmean((2, 3, 4))
        stand_ins = torch.where(means.isnan(), upload(ends[:, 0], means.device), means)
    step = None
    if settings.despike:
        step = value_step(values if known is None else values[known], storage.level)
    # Each piece is mended by itself, since its neighbours in the sample are far away.
    values, known = mend(values, known, stand_ins, True, step)
    extremes = (values if settings.despike else ends).aminmax()
    return _Sample(
        values=values,
        known=known,
        stand_ins=stand_ins,
        extremes=torch.stack(extremes),
        spike_step=step,
    )


def _survey(
    settings: Settings, run: Run, sample: _Sample, given: float | None, mapped: np.ndarray | None
) -> Survey:
    values, gain = sample.values, None
    sigma = None if given is None else values.new_full((1,), given)
    if run.sample_index(given is None) is None:
        return white_survey(sigma, values.shape[1], run.space)
    if given and mapped is not None and len(run.space) == 1:
        # A signal's weight is chosen on the sample, which must look as the tiles will.
        evened = even_out(
            values.flatten(2),
            mapped.reshape(len(mapped), -1),
            None if sample.known is None else sample.known.flatten(2),
            typical=given,
            has_frames=False,
            max_iter=settings.options.max_iter,
        )
        values, gain = evened.values.view_as(values), evened.gain.view_as(values)
    return run.survey(values, sigma, sample.known, gain)


def _compressed(run: Run, sample: _Sample, survey: Survey) -> Compressed | None:
    if (compression := choose_compression(sample.values, survey)) is None:
        return None
    again = run.survey(compression.compress(sample.values), None, sample.known)
    return Compressed(
        compression=compression,
        survey=again,
        span=float(compression.compress(sample.extremes).diff()),
    )
