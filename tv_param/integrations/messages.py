"""What every adapter tells its user."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def needing(library: str) -> Iterator[None]:
    """Name the extra, which is called after its library, if an import finds that missing."""
    try:
        yield
    except ModuleNotFoundError as error:
        if (error.name or "").partition(".")[0] != library:
            raise
        raise ModuleNotFoundError(
            f"tv_param.integrations.{library} needs {library}, which is not installed; "
            f'install tv-param with its extra, as in pip install ".[{library}]"',
            name=library,
        ) from error


def warn_unused(**settings: object) -> None:
    """Warn of the given settings of a library's own inner solver, at the constructor's caller."""
    if given := [name for name, value in settings.items() if value is not None]:
        warnings.warn(
            f"{' and '.join(given)} will have no effect: this prox runs until its error is "
            "certified; set tol for a faster or a more exact one",
            stacklevel=3,
        )
