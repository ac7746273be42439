"""The pyramid's TV problems side by side in one image, so that a trainer can treat them as one.

A plane of ``(H, W)`` becomes ``(H, 3W/2)``. The finest level is on the right, the second at the
bottom left and the third at the top left. Level l is scaled by 2ˡ, so that a squared error counts
as it does at full resolution.
"""

from torch import Tensor

from tv_param.models.auto.pyramid import double, halve, join, levels_of


def tiles(mosaic: Tensor) -> list[Tensor]:
    """Views of the levels, from fine to coarse."""
    height, left = mosaic.shape[2], mosaic.shape[3] // 3
    return [
        mosaic[..., left:],
        mosaic[..., height // 2 :, :left],
        mosaic[..., : height // 4, : left // 2],
    ]


def lay_out(levels: list[Tensor], growth: float) -> Tensor:
    """A mosaic of the levels, each scaled by ``growth`` more than the one before."""
    count, channels, height, width = levels[0].shape
    mosaic = levels[0].new_zeros(count, channels, height, width * 3 // 2)
    for level, values in enumerate(levels):
        tiles(mosaic)[level].copy_(values * growth**level)
    return mosaic


def of_images(planes: Tensor) -> Tensor:
    return lay_out(levels_of(planes), 2)


def of_features(levels: list[Tensor]) -> Tensor:
    """α is zero wherever a forward difference would leave a tile, so the tiles stay apart."""
    mosaic = lay_out(levels, 2**0.5)
    tiles(mosaic)[1][..., -1] = 0
    third = tiles(mosaic)[2]
    third[..., -1] = third[..., -1, :] = 0
    return mosaic


def joined(changes: Tensor, shares: Tensor) -> Tensor:
    """The change of the planes, ``(P, 1, H, W)``, from a mosaic of the levels' changes."""
    return join([tile / 2**level for level, tile in enumerate(tiles(changes))], shares)


def spread(residual: Tensor, shares: Tensor) -> Tensor:
    """The adjoint of ``joined``. That of ``double`` is ``4 · halve``."""
    levels = []
    for share in shares.T:
        coarse = share[:, None, None, None] * halve(residual)
        levels.append(residual - double(coarse))
        residual = coarse
    return lay_out([*levels, residual], 2)
