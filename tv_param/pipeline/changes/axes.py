"""A volume's axes in another order, and a signal as an image of one row."""

from collections.abc import Sequence

from torch import Tensor

from tv_param.pipeline.records import Tile
from tv_param.pipeline.result import Denoised


class Turn:
    """The axes of space in ``order``."""

    def __init__(self, order: Sequence[int]) -> None:
        self.order = order
        self.sources, self.places = [2 + k for k in order], list(range(2, 2 + len(order)))

    def there(self, tile: Tile) -> list[Tile]:
        spacing = None if tile.spacing is None else [tile.spacing[k] for k in self.order]
        turned = tile.cut(lambda x: x.movedim(self.sources, self.places), lambda x: x)
        return [
            turned._replace(spacing=spacing, origin=tuple([tile.origin[k] for k in self.order]))
        ]

    def back(self, tile: Tile, results: list[Denoised]) -> Denoised:
        (result,) = results
        return result._replace(
            image=result.image.movedim(self.places, self.sources),
            alpha=result.alpha.movedim(self.places, self.sources),
        )


class OneRow:
    """``(B, C, L)`` as ``(B, C, 1, L)``."""

    def there(self, tile: Tile) -> list[Tile]:
        spacing = None if tile.spacing is None else [tile.spacing[0]] * 2
        row = tile.cut(_as_row, lambda x: x)
        return [row._replace(spacing=spacing, origin=(0, tile.origin[0]))]

    def back(self, tile: Tile, results: list[Denoised]) -> Denoised:
        (result,) = results
        return result._replace(image=result.image[:, :, 0], alpha=result.alpha[:, :, 0])


def _as_row(signals: Tensor) -> Tensor:
    return signals[:, :, None]
