"""Changes of variables. An orthogonal one carries the certificate over, and so does a mean."""

from collections.abc import Iterable, Sequence
from typing import Protocol

from tv_param.pipeline.records import Solve, Tile
from tv_param.pipeline.result import Denoised


class Change(Protocol):
    """A way from a tile to one or more others, and a way back for their results."""

    def there(self, tile: Tile) -> Iterable[Tile]:
        """Each is denoised before the next is asked for, so they need not all exist at once."""

    def back(self, tile: Tile, results: list[Denoised]) -> Denoised:
        """The tile's result, with a bound on its error."""


def through(changes: Sequence[Change], solve: Solve, tile: Tile) -> Denoised:
    """Make the changes in turn, solve what comes out, and undo them."""
    if not changes:
        return solve(tile)
    first = changes[0]
    return first.back(tile, [through(changes[1:], solve, part) for part in first.there(tile)])
