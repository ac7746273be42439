"""A TV problem cut into patches that are solved apart, as the paper does."""

from collections.abc import Iterator, Sequence
from itertools import product

from torch import Tensor

from tv_param.pipeline.records import Tile
from tv_param.pipeline.result import Denoised, side_by_side


class Patches:
    """Squares of ``side`` pixels, and what the border leaves of them."""

    def __init__(self, side: int) -> None:
        self.side = side

    def there(self, tile: Tile) -> Iterator[Tile]:
        if tile.values.ndim == 5:
            raise ValueError("patchwise=True works on 2-D images, not on volumes")
        groups = _weights(tile).shape[1:-2]  # Channels, and perhaps axes.
        alpha = _weights(tile).flatten(1, -3).expand(-1, -1, *tile.values.shape[2:])
        for (rows, tall), (columns, wide) in self._blocks(tile.values.shape):
            cut = [to_patches(x[..., rows, columns], tall, wide) for x in (tile.values, alpha)]
            yield Tile(cut[0], spacing=tile.spacing, alpha=cut[1].unflatten(1, groups))

    def back(self, tile: Tile, results: list[Denoised]) -> Denoised:
        image = tile.values.new_empty(tile.values.shape)
        for block, result in zip(self._blocks(image.shape), results, strict=True):
            (rows, tall), (columns, wide) = block
            samples, channels, height, width = shape = image[..., rows, columns].shape
            grid = result.image.reshape(
                samples, height // tall, width // wide, channels, tall, wide
            )
            image[..., rows, columns] = grid.permute(0, 3, 1, 4, 2, 5).reshape(shape)
        return side_by_side(image, _weights(tile), results)

    def _blocks(self, shape: Sequence[int]) -> list[tuple[tuple[slice, int], ...]]:
        """Along each axis, the stretch of whole patches or the rest, and a patch's length there."""
        axes = []
        for size in shape[2:]:
            whole = size - size % self.side
            spans = [(slice(0, whole), self.side), (slice(whole, size), size - whole)]
            axes.append([(span, length) for span, length in spans if span.stop > span.start])
        return list(product(*axes))


def to_patches(batch: Tensor, height: int, width: int) -> Tensor:
    """``(B, C, m·height, n·width) -> (B·m·n, C, height, width)``."""
    samples, channels, rows, columns = batch.shape
    grid = batch.reshape(samples, channels, rows // height, height, columns // width, width)
    return grid.permute(0, 2, 4, 1, 3, 5).flatten(0, 2)


def _weights(tile: Tile) -> Tensor:
    assert isinstance(tile.alpha, Tensor)
    return tile.alpha
