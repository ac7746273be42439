"""The pictures of one image's part of the page, as bytes."""

import io
import math
from typing import NamedTuple

import numpy as np
from PIL import Image, ImageDraw

from tv_param.assessment.evidence import Evidence, Pair

#: The longest side of an overview, and the side of the crop. They keep a page under 10 MB.
OVERVIEW, CROP = 384, 192
_MOST_CIRCLES = 40
_MARK, _MISSING = (255, 140, 0), (60, 0, 90)


class Panel(NamedTuple):
    caption: str
    content: bytes
    media_type: str
    width: int  # as shown


def draw_panels(pair: Pair, evidence: Evidence, weights: np.ndarray | None) -> list[list[Panel]]:
    """A row of the whole image, and one of a crop at full size about the most doubtful place."""
    space, black, span = pair.before.shape[:2], evidence.black, evidence.white - evidence.black
    before, after = _reduced(pair)
    # A deconvolution is shown, and what it removed is what its blur leaves of the input.
    shown = pair if pair.sharpened is None else pair._replace(after=pair.sharpened)
    result = after if shown is pair else _reduced(shown)[1]
    what = "Removed" if shown is pair else "The input less the result's blur"
    zoom = OVERVIEW / max(space)
    size = max(1, round(space[1] * zoom)), max(1, round(space[0] * zoom))
    top, left = (
        max(0, min(at - CROP // 2, side - CROP))
        for at, side in zip(evidence.worst_place, space, strict=True)
    )

    def overview(caption: str, shades: np.ndarray, marked: bool = False) -> Panel:
        image = _picture(shades).resize(
            size, Image.Resampling.NEAREST if zoom > 1 else Image.Resampling.BOX
        )
        pen = ImageDraw.Draw(image)
        if marked:
            for row, column, _ in evidence.objects[:_MOST_CIRCLES]:
                pen.circle(
                    (zoom * (column + 0.5), zoom * (row + 0.5)), max(6, 4 * zoom), outline=_MARK
                )
        if max(space) > CROP and marked:
            corners = left, top, min(left + CROP, space[1]) - 1, min(top + CROP, space[0]) - 1
            pen.rectangle([zoom * x for x in corners], outline=(0, 170, 255))
        return Panel(
            caption=caption, content=_encoded(image, "JPEG"), media_type="image/jpeg", width=size[0]
        )

    whole = [
        overview(f"Input, from {black:.4g} to {evidence.white:.4g}", (before - black) / span, True),
        overview("Result, on the same scale", (result - black) / span),
        overview(f"{what}, on the same scale about grey", 0.5 + (before - after) / span),
    ]
    if weights is not None:
        largest = float(np.quantile(weights, 0.99)) or 1.0
        whole.append(overview(f"Weight α, from 0 to {largest:.3g}", weights[..., None] / largest))

    crop = slice(top, top + CROP), slice(left, left + CROP)
    before, after = pair.read(crop)
    removed = (before - after) / span
    gain = max(2, round(min(1e6, 0.15 * span / evidence.removed))) if evidence.removed else 2
    crops = {
        f"Input at full size, from row {top}, column {left}": (before - black) / span,
        "Result": (shown.read(crop)[1] - black) / span,
        what: 0.5 + removed,
        f"{what}, {gain} times as strong": 0.5 + gain * removed,
    }
    return [
        whole,
        [
            Panel(
                caption=caption,
                content=_encoded(_picture(x), "PNG"),
                media_type="image/png",
                width=2 * x.shape[1],
            )
            for caption, x in crops.items()
        ],
    ]


def _reduced(pair: Pair) -> np.ndarray:
    """The means of squares, read in strips. A lattice of single pixels would miss small objects."""
    height, width = pair.before.shape[:2]
    step = math.ceil(max(height, width) / (2 * OVERVIEW))
    starts, rows = np.arange(0, width, step), []
    for top in range(0, height, 16 * step):
        strip = np.stack(pair.read((slice(top, top + 16 * step), slice(None))))
        known = ~np.isnan(strip)
        sums, counts = (
            np.add.reduceat(np.add.reduceat(x, np.arange(0, x.shape[1], step), 1), starts, 2)
            for x in (np.where(known, strip, 0), known.astype(np.float64))
        )
        rows.append(sums / np.where(counts > 0, counts, np.nan))
    return np.concatenate(rows, 1)


def _picture(shades: np.ndarray) -> Image.Image:
    """From ``(H, W, C)`` values between 0 and 1. Two channels are magenta and green."""
    shades = shades[..., {1: [0, 0, 0], 2: [0, 1, 0]}.get(shades.shape[2], [0, 1, 2])]
    levels = np.rint(255 * np.nan_to_num(shades).clip(0, 1)).astype(np.uint8)
    levels[np.isnan(shades).any(2)] = _MISSING
    return Image.fromarray(levels)


def _encoded(image: Image.Image, format_name: str) -> bytes:
    buffer = io.BytesIO()
    image.save(buffer, format_name, quality=88)
    return buffer.getvalue()
