"""Show the progress of gradient steps, and log them to TensorBoard."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path

from torch import Tensor

from tv_param.training.refinement.descent import Callback
from tv_param.training.tensorboard import RefinementLogger


@contextmanager
def reporting(
    progress: AbstractContextManager[Callable[[int], object]], events: Path | None
) -> Iterator[Callback]:
    """A callback for gradient steps, which shows their progress and logs them to any ``events``."""
    with progress as show, RefinementLogger(events) if events else nullcontext() as log:

        def callback(step: int, loss: float, picture: Tensor) -> None:
            show(step + 1)
            if log:
                log(step, loss, picture)

        yield callback
