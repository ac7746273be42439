"""The axes and spacing in ImageJ's description of a stack."""

import math
from typing import Any

import numpy as np

from tv_param.files.picture import UNNAMED, Stack, in_one_unit

_COUNTS = {"T": "frames", "Z": "slices", "C": "channels"}
_SPELLINGS = {
    **dict.fromkeys(("um", "micron", "microns", r"\u00B5m", "μm"), "µm"),
    **{"inch": "in", "meter": "m", r"\u00C5": "Å"},
}


def stack(fields: dict[str, Any], directory: Any, count: int) -> Stack | None:
    """The array that ``count`` pages form, or None if the description does not fit them."""
    axes = str(fields.get("order", "czt")).upper()[::-1]
    axes = axes if sorted(axes) == sorted(_COUNTS) else "TZC"
    sizes = {name: int(fields.get(_COUNTS[name], 1)) for name in axes}
    if sizes["C"] == directory.samplesperpixel and sizes["T"] * sizes["Z"] == count:
        sizes["C"] = 1  # some programs count the samples of a page as channels
    if set(sizes.values()) == {1}:
        sizes = {UNNAMED: count}
    if math.prod(sizes.values()) != count or min(sizes.values()) < 1:
        return None
    across, down = directory.resolution
    # ImageJ leaves out a spacing of 1.
    depth = fields.get("spacing", int(sizes.get("Z", sizes.get(UNNAMED, 1)) > 1))
    lengths = {"X": across and 1 / across, "Y": down and 1 / down, "Z": depth}
    steps = {}
    for name, length in lengths.items():
        unit = str(fields.get(f"{name.lower()}unit", fields.get("unit", "")))
        if (unit or "spacing" in fields) and not isinstance(length, str):
            steps[name] = abs(float(length)), _SPELLINGS.get(unit, unit)
    index = np.arange(count).reshape(list(sizes.values()))
    return Stack("".join(sizes), index, *in_one_unit(steps))
