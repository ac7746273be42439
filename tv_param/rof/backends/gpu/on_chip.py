# mypy: allow-untyped-defs
"""The kernel for images of a few channels. A program keeps one tile in registers, and iterates.

If the tile is a whole sample, one launch solves it, with its stopping rule. Otherwise tiles overlap
by a halo, of which each iteration spoils one pixel, and only their cores are written. Blocks are
``(channels, rows, columns)``, and vectors are ``(x, y)`` pairs of blocks.
"""

import triton
import triton.language as tl

from tv_param.rof import problem
from tv_param.rof.backends.gpu.control import (
    COMING,
    INCOMING_SCALE,
    LAST,
    OFFSETS,
    SCALE,
    coefficients,
    read_count,
    record_check,
)
from tv_param.rof.backends.gpu.streaming import clip, exact_quotient, exact_root

_TINY, _PROBE_STEP = tl.constexpr(problem.TINY), tl.constexpr(problem.PROBE_STEP)


@triton.jit
def _along(program, size, halo, SIDE: tl.constexpr):
    """For one axis: the tile's first pixel, its halo, and the rest of the program's number."""
    halo = tl.where(size > SIDE, halo, 0)
    tiles = (size + SIDE - 2 * halo - 1) // (SIDE - 2 * halo)
    return program % tiles * (SIDE - 2 * halo) - halo, halo, program // tiles


@triton.jit
def _shifted(values, by: tl.constexpr, AXIS: tl.constexpr):
    """The neighbour along an axis. It wraps around, to where only a halo or a zero lies."""
    if values.shape[AXIS] > 1:
        places = (tl.arange(0, values.shape[AXIS]) + by) & (values.shape[AXIS] - 1)
        places = places[None, :, None] if AXIS == 1 else places[None, None, :]
        values = tl.gather(values, tl.broadcast_to(places, values.shape), AXIS)
    return values


@triton.jit
def _divergence(field, along):
    across = along[0] * (field[0] - _shifted(field[0], -1, 2))
    return across + along[1] * (field[1] - _shifted(field[1], -1, 1))


@triton.jit
def _gradient(image, ahead, along):
    x = tl.where(ahead[0], along[0] * (_shifted(image, 1, 2) - image), 0.0)
    return x, tl.where(ahead[1], along[1] * (_shifted(image, 1, 1) - image), 0.0)


@triton.jit
def _inner(a, b, ISOTROPIC: tl.constexpr):
    """For each component, the product over all that share its norm, with one channel."""
    x, y = a[0] * b[0], a[1] * b[1]
    if ISOTROPIC:
        x += y
    if x.shape[0] > 1:
        x = tl.sum(x, 0, keep_dims=True)
        if not ISOTROPIC:
            y = tl.sum(y, 0, keep_dims=True)
    return x, x if ISOTROPIC else y


@triton.jit
def _project(field, radius, ISOTROPIC: tl.constexpr):
    if not ISOTROPIC and field[0].shape[0] == 1:
        result = clip(field[0], radius[0]), clip(field[1], radius[1])
    else:
        square = _inner(field, field, ISOTROPIC)
        x = tl.minimum(exact_quotient(radius[0], exact_root(square[0] + _TINY)), 1.0)
        y = x
        if not ISOTROPIC:
            y = tl.minimum(exact_quotient(radius[1], exact_root(square[1] + _TINY)), 1.0)
        result = x * field[0], y * field[1]
    return result


@triton.jit
def _linearised(ascent, square, radius):
    """One component's normal and compliance."""
    length = exact_root(square + _TINY)
    normal = ascent * tl.where(length > radius, 1 / length, 0.0)
    return normal, tl.maximum(length - radius, 0.0) / tl.maximum(radius * _PROBE_STEP, _TINY)


@triton.jit
def _load_vector(field, at, pixels, masks):
    """Its component along y comes first in memory."""
    return tl.load(field + pixels + at, masks[0], 0.0), tl.load(field + at, masks[1], 0.0)


@triton.jit
def _store_vector(field, at, pixels, vector, mask):
    tl.store(field + pixels + at, vector[0], mask)
    tl.store(field + at, vector[1], mask)


@triton.jit
def _total(values, core):
    return tl.sum(tl.where(core, values, 0.0).to(tl.float64))


@triton.jit(
    do_not_specialize=[
        *("channels", "height", "width", "halo", "mapped", "has_start", "keeps_dual"),
        *("stage", "skipped", "most", "is_first", "is_last", "measures"),
    ]
)
def solve_tiles(
    table,
    sums,
    data,
    weight,
    start,
    incoming,
    old_image,
    old_dual,
    new_image,
    new_dual,
    earlier,
    result,
    result_dual,
    along_x: tl.float64,
    along_y: tl.float64,
    allowance: tl.float64,
    channels,
    height,
    width,
    halo,
    mapped,
    has_start,
    keeps_dual,
    stage,
    skipped,
    most,
    is_first,
    is_last,
    measures,
    CHANNELS: tl.constexpr,
    ROWS: tl.constexpr,
    COLUMNS: tl.constexpr,
    LINEAR: tl.constexpr,
    ISOTROPIC: tl.constexpr,
):
    """Take at most ``most`` iterations towards the next check, after the first ``skipped``.

    The launch that ``is_first`` starts the iteration. One that ``is_last`` before a check writes
    the result, and the tile's sums if it ``measures``.
    """
    left, halo_x, rest = _along(tl.program_id(0), width, halo, COLUMNS)
    top, halo_y, sample = _along(rest, height, halo, ROWS)
    is_whole, sample = (height <= ROWS) & (width <= COLUMNS), sample.to(tl.int64)
    row = table + sample * (OFFSETS + channels)
    last, coming = read_count(row, LAST), read_count(row, COMING)
    if (is_first == 0) & (coming == last):
        return

    dtype: tl.constexpr = data.dtype.element_ty
    channel = tl.arange(0, CHANNELS)[:, None, None]
    x, y = left + tl.arange(0, COLUMNS)[None, None, :], top + tl.arange(0, ROWS)[None, :, None]
    within = (x >= 0) & (x < width) & (y >= 0) & (y < height)
    inside = within & (channel < channels)
    ahead = inside & (x < width - 1), inside & (y < height - 1)
    core = within & (x >= left + halo_x) & (x < left + COLUMNS - halo_x)
    core = core & (y >= top + halo_y) & (y < top + ROWS - halo_y)
    # Only the tile's corner has 64 bits. One such number for each pixel would fill the registers.
    pixels, corner = height.to(tl.int64) * width, top.to(tl.int64) * width + left
    pixel, plane = (y - top) * width + (x - left), (sample * channels + channel) * pixels + corner
    field = 2 * plane - corner
    along = tl.full((), along_x, dtype), tl.full((), along_y, dtype)
    stiffness = along[0] * along[0] + along[1] * along[1]

    scale = tl.load(row + SCALE).to(dtype)
    offset = tl.load(row + OFFSETS + channel, channel < channels, 0.0).to(dtype)
    f = tl.where(inside, tl.load(data + plane + pixel, inside, 0.0) - offset, 0.0) * (1 / scale)
    weights, own = tl.where(mapped != 0, pixels, 1), pixel * mapped
    if ISOTROPIC:
        shared = tl.load(weight + (sample * weights + corner * mapped) + own, within, 0.0)
        radius = shared, shared
    else:
        first = weight + (2 * sample * weights + corner * mapped)
        radius = _load_vector(first, own, weights, (within, within))
    radius = radius[0] * (1 / scale), radius[1] * (1 / scale)

    # A linear problem finds its normal anew in each launch, which saves a kernel and its memory.
    is_read = (has_start != 0) & ((is_first != 0) | LINEAR)
    v = _load_vector(start + field, pixel, pixels, (ahead[0] & is_read, ahead[1] & is_read))
    v = _project((v[0] * (1 / scale), v[1] * (1 / scale)), radius, ISOTROPIC)
    if LINEAR:
        slope = _gradient(f + _divergence(v, along), ahead, along)
        ascent = v[0] + slope[0] * _PROBE_STEP, v[1] + slope[1] * _PROBE_STEP
        square = _inner(ascent, ascent, ISOTROPIC)
        normal_x, compliance_x = _linearised(ascent[0], square[0], radius[0])
        normal_y, compliance_y = _linearised(ascent[1], square[1], radius[1])
        normal, scale = (normal_x, normal_y), tl.load(row + INCOMING_SCALE).to(dtype)
        f = tl.load(incoming + plane + pixel, inside, 0.0) * (1 / scale)
        v = tl.zeros_like(f), tl.zeros_like(f)
    u, v_x, v_y = f, v[0], v[1]
    if is_first == 0:
        u = tl.load(old_image + plane + pixel, inside, 0.0)
        v_x, v_y = _load_vector(old_dual + field, pixel, pixels, ahead)

    count, goes_on = last + skipped, True
    while goes_on:
        stop = tl.where(is_whole, coming, tl.minimum(coming, count + most))
        while count < stop:
            friction, step = coefficients(count, last, coming, stiffness, stage)
            u += friction * (f + _divergence((v_x, v_y), along) - u)
            slope = _gradient(u, ahead, along)
            w = v_x + step * slope[0], v_y + step * slope[1]
            if LINEAR:
                across = _inner(normal, w, ISOTROPIC)
                v_x = (w[0] - across[0] * normal[0]) / (1 + step * compliance_x)
                v_y = (w[1] - across[1] * normal[1]) / (1 + step * compliance_y)
            else:
                v_x, v_y = _project(w, radius, ISOTROPIC)
            count += 1
        goes_on = False
        if (is_last != 0) & (measures != 0):
            if LINEAR:
                mine = inside & core
                change = u - tl.load(earlier + plane + pixel, mine & (coming > 0), 0.0)
                tl.debug_barrier()  # Another thread may store the value that this one has loaded.
                tl.store(earlier + plane + pixel, u, mine)
                error, size = _total(change * change, core), _total(u * u, core)
            else:
                image = f + _divergence((v_x, v_y), along)
                slope = _gradient(image, ahead, along)
                square, paid = _inner(slope, slope, ISOTROPIC), _inner(slope, (v_x, v_y), ISOTROPIC)
                margin = tl.full((), allowance, dtype)
                gap = margin * radius[0] * exact_root(square[0]) - paid[0]
                if not ISOTROPIC:
                    gap += margin * radius[1] * exact_root(square[1]) - paid[1]
                error, size = _total(gap, core), _total(image * image, core)
            if is_whole:
                values = (pixels * channels).to(tl.float64)
                last, coming = coming, record_check(row, coming, error, size, values, stage)
                goes_on = coming > last
            else:
                slot = sums + 2 * tl.program_id(0).to(tl.int64)
                tl.store(slot, error)
                tl.store(slot + 1, size)

    mine = inside & core
    if is_whole == 0:
        tl.store(new_image + plane + pixel, u, mine)
        _store_vector(new_dual + field, pixel, pixels, (v_x, v_y), mine)
    if is_last != 0:
        if LINEAR:
            tl.store(result + plane + pixel, u * scale, mine)
            across = _inner(normal, _gradient(u * scale, ahead, along), ISOTROPIC)
            if ISOTROPIC:
                tl.store(result_dual + (sample * pixels + corner) + pixel, -across[0], core)
            else:
                at = result_dual + (2 * sample * pixels + corner)
                _store_vector(at, pixel, pixels, (-across[0], -across[1]), core)
        else:
            moved = _divergence((v_x, v_y), along) * scale
            tl.store(result + plane + pixel, tl.load(data + plane + pixel, mine, 0.0) + moved, mine)
            dual = v_x * scale, v_y * scale
            _store_vector(result_dual + field, pixel, pixels, dual, mine & (keeps_dual != 0))
