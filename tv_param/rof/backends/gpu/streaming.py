# mypy: allow-untyped-defs
"""The kernels for volumes and for many channels, which read the point anew in each iteration.

A program owns one tile of one slice of one sample, in every channel.
Vectors are ``(x, y, z)`` tuples of tiles; in 2-D, z is zero and compiles away. Fields vanish on
their far borders, so a read across a near border needs only to stay within its component.
Triton reads annotations as types of its own, so most arguments have none.
"""

import triton
import triton.language as tl

from tv_param.rof.backends.gpu.control import COMING, LAST, OFFSETS, coefficients, read_count
from tv_param.rof.problem import TINY

ROWS, COLUMNS, WARPS = 8, 32, 8
_ROWS, _COLUMNS, _TINY = map(tl.constexpr, (ROWS, COLUMNS, TINY))
_SIZES = ["channels", "depth", "height", "width"]


@triton.jit
def _locate(depth, height, width):
    """The sample, the tile's pixels, which of them exist, and which have a neighbour ahead."""
    across, down = (width + _COLUMNS - 1) // _COLUMNS, (height + _ROWS - 1) // _ROWS
    program = tl.program_id(0)
    x = program % across * _COLUMNS + tl.arange(0, _COLUMNS)[None, :]
    y = program // across % down * _ROWS + tl.arange(0, _ROWS)[:, None]
    z = program // across // down % depth
    sample = (program // across // down // depth).to(tl.int64)
    inside = (x < width) & (y < height)
    inner = inside & (x < width - 1), inside & (y < height - 1), inside & (z < depth - 1)
    return sample, (z.to(tl.int64) * height + y) * width + x, inside, inner


@triton.jit
def _grid(depth, height, width, couplings, dtype: tl.constexpr):
    """The distances to the next row, slice and component, in 64 bits, and ``1 / spacing``."""
    row = tl.full((), 1, tl.int64) * width
    x, y = tl.full((), couplings[0], dtype), tl.full((), couplings[1], dtype)
    return row, row * height, row * height * depth, (x, y, tl.full((), couplings[2], dtype))


@triton.jit
def _load_vector(field, at, mask, pixels, AXES: tl.constexpr):
    x = tl.load(field + (AXES - 1) * pixels + at, mask, 0.0)
    y = tl.load(field + (AXES - 2) * pixels + at, mask, 0.0)
    z = tl.load(field + at, mask, 0.0) if AXES == 3 else tl.zeros_like(x)
    return x, y, z


@triton.jit
def _store_vector(field, at, mask, pixels, vector, AXES: tl.constexpr):
    tl.store(field + (AXES - 1) * pixels + at, vector[0], mask)
    tl.store(field + (AXES - 2) * pixels + at, vector[1], mask)
    if AXES == 3:
        tl.store(field + at, vector[2], mask)


@triton.jit
def _add_inner(a, b, start, AXES: tl.constexpr, ISOTROPIC: tl.constexpr):
    """For each component, ``start`` plus the product over all that share its norm."""
    x, y, z = a[0] * b[0], a[1] * b[1], a[2] * b[2]
    if ISOTROPIC:
        x += y
        if AXES == 3:
            x += z
        y, z = x, x
    return start[0] + x, start[1] + y, start[2] + z


@triton.jit
def _add_scaled(factor, a, b):
    return factor * a[0] + b[0], factor * a[1] + b[1], factor * a[2] + b[2]


@triton.jit
def _times(a, b):
    return a[0] * b[0], a[1] * b[1], a[2] * b[2]


@triton.jit
def exact_root(value):
    """Correctly rounded, as the certificate assumes; plain float32 roots are approximate."""
    return tl.sqrt_rn(value) if value.dtype == tl.float32 else tl.sqrt(value)


@triton.jit
def exact_quotient(a, b):
    return tl.div_rn(a, b) if b.dtype == tl.float32 else a / b


@triton.jit
def _image(data, field, at, mask, grid, AXES: tl.constexpr):
    """``f + div v`` in one channel."""
    row, plane, pixels, along = grid
    x, y, z = _load_vector(field, at, mask, pixels, AXES)
    flow = along[0] * (x - tl.load(field + (AXES - 1) * pixels + at - 1, mask & (at >= 1), 0.0))
    above = tl.load(field + (AXES - 2) * pixels + at - row, mask & (at >= row), 0.0)
    flow += along[1] * (y - above)
    if AXES == 3:
        flow += along[2] * (z - tl.load(field + at - plane, mask & (at >= plane), 0.0))
    return tl.load(data + at, mask, 0.0) + flow


@triton.jit
def _relax(data, image, field, at, mask, grid, friction, AXES: tl.constexpr):
    """``u + θ (f + div v − u)`` in one channel; without θ, ``f + div v``."""
    result = _image(data, field, at, mask, grid, AXES)
    if friction is not None:
        old = tl.load(image + at, mask, 0.0)
        result = old + friction * (result - old)
    return result


@triton.jit
def _slope(data, image, field, at, inside, inner, grid, friction, AXES: tl.constexpr):
    """The result of ``_relax`` and its gradient."""
    here = _relax(data, image, field, at, inside, grid, friction, AXES)
    right = _relax(data, image, field, at + 1, inner[0], grid, friction, AXES)
    below = _relax(data, image, field, at + grid[0], inner[1], grid, friction, AXES)
    along, z = grid[3], tl.zeros_like(here)
    if AXES == 3:
        behind = _relax(data, image, field, at + grid[1], inner[2], grid, friction, AXES)
        z = tl.where(inner[2], along[2] * (behind - here), 0.0)
    x = tl.where(inner[0], along[0] * (right - here), 0.0)
    return here, (x, tl.where(inner[1], along[1] * (below - here), 0.0), z)


@triton.jit
def _load_weight(
    weight,
    sample,
    at,
    inside,
    pixels,
    AXES: tl.constexpr,
    MAPPED: tl.constexpr,
    ISOTROPIC: tl.constexpr,
):
    """Each component's weight."""
    if not MAPPED:
        at, pixels = 0 * at, tl.full((), 1, tl.int64)
    if ISOTROPIC:
        shared = tl.load(weight + sample * pixels + at, inside, 0.0)
        result = shared, shared, shared
    else:
        result = _load_vector(weight + sample * AXES * pixels, at, inside, pixels, AXES)
    return result


@triton.jit
def clip(value, bound):
    return tl.maximum(tl.minimum(value, bound), -bound)


@triton.jit
def _shrink(weight, product, step, LINEAR: tl.constexpr):
    """The factor by which ``P`` shortens a component."""
    if LINEAR:
        result = 1.0 / (1.0 + step * weight)
    else:
        result = tl.minimum(exact_quotient(weight, exact_root(product + _TINY)), 1.0)
    return result


@triton.jit(do_not_specialize=[*_SIZES, "stage", "skipped"])
def iterate(
    table,
    data,
    weight,
    image,
    dual,
    new_image,
    new_dual,
    normal,
    stage,
    skipped,
    along_x: tl.float64,
    along_y: tl.float64,
    along_z: tl.float64,
    channels,
    depth,
    height,
    width,
    SEVERAL: tl.constexpr,
    AXES: tl.constexpr,
    MAPPED: tl.constexpr,
    LINEAR: tl.constexpr,
    ISOTROPIC: tl.constexpr,
):
    """The iteration after the first ``skipped`` since a check. A sample that waits is copied."""
    sample, at, inside, inner = _locate(depth, height, width)
    grid = _grid(depth, height, width, (along_x, along_y, along_z), data.dtype.element_ty)
    row, pixels, along = table + sample * (OFFSETS + channels), grid[2], grid[3]
    last, coming = read_count(row, LAST), read_count(row, COMING)
    if last + skipped >= coming:
        for channel in range(channels if SEVERAL else 1):
            first = (sample * channels + channel) * pixels
            tl.store(new_image + first + at, tl.load(image + first + at, inside), inside)
            kept = _load_vector(dual + first * AXES, at, inside, pixels, AXES)
            _store_vector(new_dual + first * AXES, at, inside, pixels, kept, AXES)
    else:
        stiffness = along[0] * along[0] + along[1] * along[1] + along[2] * along[2]
        friction, step = coefficients(last + skipped, last, coming, stiffness, stage)
        radius = _load_weight(weight, sample, at, inside, pixels, AXES, MAPPED, ISOTROPIC)
        zero = tl.zeros_like(radius[0])
        w, product = (zero, zero, zero), (zero, zero, zero)
        for channel in range(channels if SEVERAL else 1):
            plane = (sample * channels + channel) * pixels
            field = plane * AXES
            here, slope = _slope(
                data + plane, image + plane, dual + field, at, inside, inner, grid, friction, AXES
            )
            tl.store(new_image + plane + at, here, inside)
            w = _add_scaled(step, slope, _load_vector(dual + field, at, inside, pixels, AXES))
            other = _load_vector(normal + field, at, inside, pixels, AXES) if LINEAR else w
            product = _add_inner(w, other, product, AXES, ISOTROPIC)
        x = _shrink(radius[0], product[0], step, LINEAR)
        y = x if ISOTROPIC else _shrink(radius[1], product[1], step, LINEAR)
        z = x if ISOTROPIC else _shrink(radius[2], product[2], step, LINEAR)

        for channel in range(channels if SEVERAL else 1):
            plane = (sample * channels + channel) * pixels
            field = plane * AXES
            if SEVERAL:
                # Computing w again reads from the cache, and needs no registers for each channel.
                here, slope = _slope(
                    data + plane,
                    image + plane,
                    dual + field,
                    at,
                    inside,
                    inner,
                    grid,
                    friction,
                    AXES,
                )
                w = _add_scaled(step, slope, _load_vector(dual + field, at, inside, pixels, AXES))
            if LINEAR:
                across = _times(product, _load_vector(normal + field, at, inside, pixels, AXES))
                w = w[0] - across[0], w[1] - across[1], w[2] - across[2]
            if LINEAR or ISOTROPIC or SEVERAL:
                new = _times((x, y, z), w)
            else:
                new = clip(w[0], radius[0]), clip(w[1], radius[1]), clip(w[2], radius[2])
            _store_vector(new_dual + field, at, inside, pixels, new, AXES)


@triton.jit(do_not_specialize=_SIZES)
def sum_errors(
    data,
    weight,
    image,
    earlier,
    dual,
    sums,
    allowance: tl.float64,
    along_x: tl.float64,
    along_y: tl.float64,
    along_z: tl.float64,
    channels,
    depth,
    height,
    width,
    SEVERAL: tl.constexpr,
    AXES: tl.constexpr,
    MAPPED: tl.constexpr,
    LINEAR: tl.constexpr,
    ISOTROPIC: tl.constexpr,
):
    """Each tile's gap (for a linear problem, u's squared change) and ``‖u‖²``."""
    sample, at, inside, inner = _locate(depth, height, width)
    grid = _grid(depth, height, width, (along_x, along_y, along_z), data.dtype.element_ty)
    pixels = grid[2]
    radius = _load_weight(weight, sample, at, inside, pixels, AXES, MAPPED, ISOTROPIC)
    zero = tl.zeros_like(radius[0])
    error, square, norm, paid = zero, zero, (zero, zero, zero), (zero, zero, zero)
    for channel in range(channels if SEVERAL else 1):
        plane = (sample * channels + channel) * pixels
        field = dual + plane * AXES
        if LINEAR:
            here = tl.load(image + plane + at, inside, 0.0)
            change = here - tl.load(earlier + plane + at, inside, 0.0)
            tl.debug_barrier()  # Another thread may store the value that this one has loaded.
            tl.store(earlier + plane + at, here, inside)
            error += change * change
        else:
            here, slope = _slope(data + plane, image, field, at, inside, inner, grid, None, AXES)
            norm = _add_inner(slope, slope, norm, AXES, ISOTROPIC)
            v = _load_vector(field, at, inside, pixels, AXES)
            paid = _add_inner(slope, v, paid, AXES, ISOTROPIC)
        square += here * here
    if not LINEAR:
        for k in tl.static_range(1 if ISOTROPIC else AXES):
            error += tl.full((), allowance, zero.dtype) * radius[k] * exact_root(norm[k]) - paid[k]
    # A slot for each tile: atomic sums would differ from run to run.
    slot = sums + 2 * tl.program_id(0).to(tl.int64)
    tl.store(slot, tl.sum(error.to(tl.float64)))
    tl.store(slot + 1, tl.sum(square.to(tl.float64)))
