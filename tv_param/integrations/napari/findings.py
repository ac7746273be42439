"""What a user should know of a result: the warnings of its call, and what ``assess`` finds."""

import re
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

import tv_param
from tv_param.errors import ConvergenceWarning, DenoiseWarning

_OURS = DenoiseWarning, ConvergenceWarning
_thread = threading.local()


class _Hook:
    """Takes our warnings in a thread that listens, and passes on all others."""

    def __init__(self, previous: Callable[..., None]) -> None:
        self.previous = previous

    def __call__(self, message: Any, category: type[Warning], *rest: Any, **more: Any) -> None:
        heard = getattr(_thread, "heard", None)
        if heard is not None and issubclass(category, _OURS):
            heard.extend(map(sentence, str(message).splitlines()))
        else:
            self.previous(message, category, *rest, **more)


@contextmanager
def listening() -> Iterator[list[str]]:
    """Collect this thread's warnings. ``catch_warnings`` would take the viewer's too."""
    if not isinstance(warnings.showwarning, _Hook):
        warnings.showwarning = _Hook(warnings.showwarning)
    for category in _OURS:  # Python would give each only once.
        warnings.simplefilter("always", category)
    _thread.heard = []
    try:
        yield _thread.heard
    finally:
        _thread.heard = None


def sentence(remark: str) -> str:
    """A message of the library as a sentence, with the panel's words for its arguments."""
    remark = remark.replace('joint="T"', "the box Movie")
    remark = re.sub(r'joint="(\w)"', r"the box Movie, with T for \1 in Axes,", remark)
    return remark[:1].upper() + remark[1:].rstrip(".") + "."


def assessed(
    image: np.ndarray, result: np.ndarray, axes: str, progress: Callable[[float], None]
) -> list[str]:
    """Plane by plane, so that a long stack shows progress and can be cancelled."""
    outer = [axis for axis, letter in enumerate(axes) if letter not in "YXS"]
    inner = "".join(letter for letter in axes if letter in "YXS")
    places = list(np.ndindex(*(image.shape[axis] for axis in outer)))
    before, after = (np.moveaxis(x, outer, range(len(outer))) for x in (image, result))
    kinds: dict[str, list[str]] = {}
    for done, at in enumerate(places):
        progress(done / len(places))
        name = ", ".join(f"{axes[axis]}={k}" for axis, k in zip(outer, at, strict=True))
        for finding in tv_param.assess(before[at], after[at], axes=inner).findings:
            kind = re.sub(r"[-+−]?\d[\d.,]*", "", finding)
            kinds.setdefault(kind, []).append(f"{name}: {finding}" if name else finding)
    return [
        first + f" The like holds in {len(others) + 1} of the {len(places)} planes." * bool(others)
        for first, *others in kinds.values()
    ]
