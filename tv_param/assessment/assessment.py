"""The findings on any number of images, and the page of the worst few."""

import os
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from tv_param import __version__
from tv_param.arithmetic import unaffected
from tv_param.assessment import page
from tv_param.assessment.evidence import Concern, Pair, gather
from tv_param.assessment.pictures import draw_panels
from tv_param.atomic import atomic_write
from tv_param.text import without_numbers

_SHOWN = 5
#: A finding names the worst image that it holds for, and so many others.
_NAMED = 4


class _Shown(NamedTuple):
    weight: float
    section: str


class _Case(NamedTuple):
    name: str
    concern: Concern


class Assessment:
    """What ``assess`` found. It shows itself in a notebook."""

    def __init__(self, settings: Mapping[str, str] | None = None) -> None:
        self._settings = {"Assessed by": f"tv-param {__version__}", **(settings or {})}
        self._cases: dict[str, list[_Case]] = {}
        self._shown: list[_Shown] = []
        self._count = 0

    @property
    def findings(self) -> list[str]:
        """Plain sentences, the gravest first. It is empty if all looks well."""
        kinds = [sorted(x, key=lambda case: -case.concern.weight) for x in self._cases.values()]
        kinds.sort(key=lambda cases: -cases[0].concern.weight)
        return [_sentence(cases) for cases in kinds]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one HTML page that needs no other file, whole or not at all."""
        with atomic_write(path) as temporary:
            temporary.write_bytes(to_bytes(self))

    def _repr_html_(self) -> str:
        sections = [shown.section for shown in self._shown]
        return page.summary(self.findings, self._settings, self._count, sections)

    def __repr__(self) -> str:
        return f"Assessment(findings={self.findings!r})"


def to_bytes(assessment: Assessment) -> bytes:
    return page.document(assessment._repr_html_()).encode()


@unaffected
def add_image(
    assessment: Assessment,
    name: str,
    pair: Pair,
    *,
    weights: np.ndarray | None = None,
    remarks: Sequence[str] = (),
    facts: Mapping[str, str] | None = None,
) -> None:
    """Judge one more image. ``remarks`` and ``facts`` are what its denoiser said of it."""
    evidence = gather(pair)
    concerns = evidence.concerns()
    concerns += [
        Concern(kind=without_numbers(x), text=f"{x[:1].upper()}{x[1:]}.", weight=3) for x in remarks
    ]
    assessment._count += 1
    for concern in concerns:
        assessment._cases.setdefault(concern.kind, []).append(_Case(name, concern))
    # Among images without a finding, the more blurred ones come first.
    weight, shown = sum(concern.weight for concern in concerns) + evidence.blur, assessment._shown
    if len(shown) < _SHOWN or weight > shown[-1].weight:
        panels, texts = draw_panels(pair, evidence, weights), [x.text for x in concerns]
        shown.append(_Shown(weight, page.section(name, texts, panels, evidence, facts or {})))
        shown.sort(key=lambda x: -x.weight)
        del shown[_SHOWN:]


def add_failure(assessment: Assessment, name: str, cause: str) -> None:
    concern = Concern(kind="failure", text=f"It was not denoised: {cause}.", weight=100)
    assessment._cases.setdefault(concern.kind, []).append(_Case(name, concern))


def _sentence(cases: list[_Case]) -> str:
    worst, *others = cases
    text = f"{worst.name}: {worst.concern.text}" if worst.name else worst.concern.text
    if not others:
        return text
    more = f" and {len(others) - _NAMED} more" if len(others) > _NAMED else ""
    return f"{text} The like holds for {'; '.join(x.name for x in others[:_NAMED])}{more}."
