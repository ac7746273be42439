"""What a user is told about a result that may not be what they expect."""

import warnings
from collections.abc import Sequence

from tv_param.denoising.hints import rounding_hint
from tv_param.denoising.report import Sketch
from tv_param.denoising.settings import Settings
from tv_param.denoising.whole import Whole
from tv_param.errors import DenoiseWarning
from tv_param.text import without_numbers

#: A change is negligible below this share of the noise, of the image's range, or of one level.
_OF_NOISE, _OF_RANGE, _OF_LEVEL = 0.15, 5e-4, 0.25
#: Noise below this share of the range is lost in float32.
_ROUNDING = 1e-7
_UNCHANGED = "the result is all but the input"


def remarks_on(
    settings: Settings, whole: Whole, sketch: Sketch, partial: bool = False
) -> list[str]:
    """For one image. A ``partial`` sketch cannot tell whether the whole has changed."""
    remarks, storage = list(whole.remarks), whole.layout.storage
    if (suspect := settings.suspects()) is None:  # No change was asked for.
        return remarks
    if not sketch.before.numel():
        return remarks or [f"{_UNCHANGED}: it is blank"]
    own = [sketch.pattern] if settings.blind and settings.model.uses_sigma else []
    own.append(sketch.finding and str(sketch.finding))
    before, after = sketch.pairs()
    if len(before) and not partial and not any(own):
        rounds = storage.result.kind in "iu"
        own.append(rounding_hint(before * storage.white, after * storage.white) if rounds else None)
        # Quantiles, since one bright pixel would set the range.
        low, high = before.quantile(before.new_tensor([0.01, 0.99])).tolist()
        change = float((after - before).square().mean().sqrt())
        # Over many decades, the range says nothing of what changed in the dark.
        if not any(own) and whole.compressed is None:
            own.append(_unchanged(change, whole.noise, high - low, rounds / storage.white, suspect))
    return remarks + [remark for remark in own if remark]


def _unchanged(change: float, noise: float, span: float, level: float, suspect: str) -> str | None:
    visible = max(_OF_RANGE * span, _OF_LEVEL * level)
    if change > max(_OF_NOISE * noise, visible):
        return None
    if suspect and noise > visible and change <= _OF_NOISE * noise:
        return f"{_UNCHANGED}: {suspect} is too weak for its noise, which is about {noise:.3g}"
    if noise <= _ROUNDING * span:
        return f"{_UNCHANGED}: no noise was found in it"
    why = "is less than one stored level" if noise < level else "is slight beside its detail"
    return f"{_UNCHANGED}: its noise, about {noise:.2g}, {why}"


def warn_of(images: Sequence[Sequence[str]]) -> None:
    """One warning for the remarks on some images, with each kind on a line of its own."""
    kinds: dict[str, list[str]] = {}
    for remarks in images:
        for remark in remarks:
            kinds.setdefault(without_numbers(remark), []).append(remark)
    lines = [
        same[0] + f" (in {len(same)} of the {len(images)} images)" * (len(images) > 1)
        for same in kinds.values()
    ]
    if lines:
        warnings.warn("\n".join(lines), DenoiseWarning, stacklevel=4)
