"""tifffile's own description: the shape of an array, and perhaps its axes, as JSON."""

import json
import math
from typing import Any

import numpy as np

from tv_param.files.page import Page
from tv_param.files.picture import UNNAMED, Stack


def parse(description: str) -> dict[str, Any] | None:
    try:
        fields = json.loads(description)
    except ValueError:
        return None
    shape = fields.get("shape") if isinstance(fields, dict) else None
    is_shape = isinstance(shape, list) and all(type(size) is int and size > 0 for size in shape)
    return fields if is_shape else None


def stack(fields: dict[str, Any], size: int, pages: range) -> Stack | None:
    """The array at the start of ``pages`` of ``size`` values each, or None if it does not fit."""
    shape = fields["shape"]
    lead = next((k for k in range(len(shape)) if math.prod(shape[k:]) == size), None)
    if lead is None or (count := math.prod(shape[:lead])) > len(pages):
        return None
    axes = str(fields.get("axes", "")).upper().replace("I", UNNAMED)
    axes = axes[:lead] if len(axes) == len(shape) else UNNAMED * lead
    return Stack(axes, np.reshape(pages[:count], shape[:lead]))


def describe(page: Page, array: Stack) -> bytes:
    shape = page.samples().shape
    fields = {"shape": array.index.shape + shape, "axes": array.axes + "YXS"[: len(shape)]}
    return json.dumps(fields | {"spacing": array.spacing, "unit": array.unit}).encode()
