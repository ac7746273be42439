"""Files that are one image: the numbered frames of a movie, or the slices of a DICOM series."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tv_param.cli.denoise.plan import Job
from tv_param.files.formats import dicom
from tv_param.files.picture import UNNAMED, Picture, Stack


def grouped(jobs: Sequence[Job], joint: str, volume: bool) -> list[list[Job]]:
    """The files that may be solved together under these flags."""
    series: dict[object, list[Job]] = {}
    others = []
    for job in jobs:
        if job.format.name == dicom.NAME and (joint or volume):
            series.setdefault(dicom.series_of(job.source), []).append(job)
        else:
            others.append(job)
    return [*series.values(), *(_numbered(others) if "T" in joint else ([x] for x in others))]


def _numbered(jobs: Sequence[Job]) -> list[list[Job]]:
    """Groups of files that differ only in the last number of their names, in its order."""
    groups: dict[object, list[tuple[int, Job]]] = {}
    for job in jobs:
        found = re.fullmatch(r"(.*?)(\d+)(\D*)", job.source.name)
        key = (job.source.parent, found[1], found[3]) if found else job.source
        groups.setdefault(key, []).append((int(found[2]) if found else 0, job))
    return [[job for _, job in sorted(group, key=lambda x: x[0])] for group in groups.values()]


def is_one_moment(picture: Picture, volume: bool) -> bool:
    """Whether it has no axis that could be time."""
    axes = picture.stacks[0].axes
    return len(picture.stacks) == 1 and "T" not in axes and (volume or UNNAMED not in axes)


def as_one(pictures: Sequence[Picture]) -> Picture:
    """One picture that shares their pages."""
    if len(pictures) == 1:
        return pictures[0]
    if pictures[0].format_name == dicom.NAME:
        return dicom.as_series(pictures)
    first = pictures[0].stacks[0]
    if any((x.stacks[0].axes, len(x.pages)) != (first.axes, first.index.size) for x in pictures):
        raise ValueError("the numbered files differ in their pages, so they are not one movie")
    index = np.stack([x.stacks[0].index + k * first.index.size for k, x in enumerate(pictures)])
    stack = Stack(axes="T" + first.axes, index=index, spacing=first.spacing, unit=first.unit)
    return replace(pictures[0], pages=[page for x in pictures for page in x.pages], stacks=[stack])
