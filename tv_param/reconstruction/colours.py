"""A change of colours, under which TV smooths the hues of a photograph more than its brightness."""

import torch
from torch import Tensor

from tv_param.reconstruction.blur import smooth

#: Channels are left as they are if a second colour has more than this share of the first's detail.
_ALIKE = 0.4
#: So they are if a colour has less than this share of the first's finest detail. Its noise has
#: been removed, as by JPEG, and the others' would then be taken for content.
_EVEN = 0.2
#: A colour's length is this power of its share of the detail, and at least so much.
_POWER, _SHORTEST = 0.4, 0.15


def colour_basis(pieces: Tensor) -> Tensor | None:
    """``(C, C)`` orthogonal columns for ``(N, C, *space)``. The first is the main colour."""
    if pieces.shape[1] < 3:
        return None
    detail = (smooth(pieces, 1.5) - smooth(pieces, 4.0)).transpose(0, 1).flatten(1)
    energies, colours = (x.flip(-1) for x in torch.linalg.eigh(detail @ detail.T))
    if not energies[1] < _ALIKE * energies[0]:
        return None
    finest = mixed(colours.T, pieces - smooth(pieces, 0.7)).transpose(0, 1).flatten(1)
    if (levels := finest.abs().median(1).values).min() < _EVEN * levels[0]:
        return None
    lengths = ((energies / energies[0]).clamp_min(0) ** _POWER).clamp_min(_SHORTEST)
    return colours * lengths * (1 if colours[:, 0].sum() > 0 else -1)


def mixed(basis: Tensor | None, values: Tensor) -> Tensor:
    return values if basis is None else torch.einsum("ck,bk...->bc...", basis, values)
