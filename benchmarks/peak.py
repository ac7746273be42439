"""What one core can do at best: multiply and add float32 packs that never leave the registers."""

import numpy as np
from measure import seconds

from tv_param.simd.compiler import kernel
from tv_param.simd.packs import LANES, fma, load, store

ROUNDS = 200_000


@kernel
def _six_chains(values):
    """They fill the registers of AVX2."""
    x, a, b = load(values, 0), load(values, 1), load(values, 2)
    c, d, e, f = load(values, 3), load(values, 4), load(values, 5), load(values, 6)
    for _ in range(ROUNDS):
        a, b, c = fma(a, x, x), fma(b, x, x), fma(c, x, x)
        d, e, f = fma(d, x, x), fma(e, x, x), fma(f, x, x)
    store(values, 2 * LANES, a + b + c + d + e + f)


@kernel
def _ten_chains(values):
    """AVX-512 needs more than eight to hide the latency."""
    x, a, b = load(values, 0), load(values, 1), load(values, 2)
    c, d, e, f = load(values, 3), load(values, 4), load(values, 5), load(values, 6)
    g, h, i, j = load(values, 7), load(values, 8), load(values, 9), load(values, 10)
    for _ in range(ROUNDS):
        a, b, c, d, e = fma(a, x, x), fma(b, x, x), fma(c, x, x), fma(d, x, x), fma(e, x, x)
        f, g, h, i, j = fma(f, x, x), fma(g, x, x), fma(h, x, x), fma(i, x, x), fma(j, x, x)
    store(values, 2 * LANES, a + b + c + d + e + f + g + h + i + j)


def peak_flops() -> float:
    values = np.full(3 * LANES, 0.5, np.float32)
    return max(
        2 * LANES * chains * ROUNDS / seconds(lambda run=run: run(values))
        for chains, run in ((6, _six_chains), (10, _ten_chains))
    )
