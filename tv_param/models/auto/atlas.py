"""The pyramid's TV problems side by side in one image, so that a trainer can treat them as one."""

from typing import NamedTuple

from torch import Tensor

from tv_param.models.auto.pyramid import LEVELS, double, halve, join, levels_of


class Atlas(NamedTuple):
    """A plane of ``(H, W)`` becomes ``(H, 3W/2)``, or with its mirror image ``(H, 5W/2)``.

    The third level is at the top left and the second below it. Any mirror image follows, and the
    finest level is on the right. Level l is scaled by 2ˡ, so that a squared error counts as it does
    at full resolution. Lists hold the levels from fine to coarse, and then the mirror image.
    """

    mirrored: bool

    def tiles(self, atlas: Tensor) -> list[Tensor]:
        """Views of the problems."""
        height, left = atlas.shape[2], atlas.shape[3] // (3 + 2 * self.mirrored)
        return [
            atlas[..., -2 * left :],
            atlas[..., height // 2 :, :left],
            atlas[..., : height // 4, : left // 2],
            atlas[..., left : 3 * left],
        ][: LEVELS + self.mirrored]

    def of_images(self, planes: Tensor) -> Tensor:
        return self._lay_out([*levels_of(planes), planes], 2)

    def of_features(self, features: list[Tensor]) -> Tensor:
        """α is zero wherever a forward difference would leave a tile, so the tiles stay apart."""
        atlas = self._lay_out(features, 2**0.5)
        for tile in self.tiles(atlas)[1:]:
            tile[..., -1] = 0
        self.tiles(atlas)[2][..., -1, :] = 0
        return atlas

    def joined(self, changes: Tensor, shares: Tensor) -> Tensor:
        """The change of the planes, ``(P, 1, H, W)``, for the ``(P, M)`` shares of all levels."""
        tiles = self.tiles(changes)
        levels = [tile / 2**level for level, tile in enumerate(tiles[:LEVELS])]
        if self.mirrored:
            levels[0] = (levels[0] + tiles[-1].flip(2, 3)) / 2
        return join(levels, _maps(shares, *levels[0].shape[2:]))

    def spread(self, residual: Tensor, shares: Tensor) -> Tensor:
        """The adjoint of ``joined``. That of ``double`` is ``4 · halve``."""
        levels = []
        for share in _maps(shares, *residual.shape[2:]):
            coarse = share * halve(residual)
            levels.append(residual - double(coarse))
            residual = coarse
        finest = levels[0] / (1 + self.mirrored)
        return self._lay_out([finest, *levels[1:], residual, finest], 2)

    def _lay_out(self, maps: list[Tensor], growth: float) -> Tensor:
        """Each level is scaled by ``growth`` more than the one before."""
        count, channels, height, width = maps[0].shape
        atlas = maps[0].new_zeros(count, channels, height, width * (3 + 2 * self.mirrored) // 2)
        for level, values in enumerate(maps[: LEVELS + self.mirrored]):
            placed = values * growth**level if level < LEVELS else values.flip(2, 3)
            self.tiles(atlas)[level].copy_(placed)
        return atlas


def _maps(shares: Tensor, height: int, width: int) -> list[Tensor]:
    shapes = [(height >> level, width >> level) for level in range(1, LEVELS)]
    parts = shares.split([rows * columns for rows, columns in shapes], 1)
    return [part.reshape(-1, 1, *shape) for part, shape in zip(parts, shapes, strict=True)]
