"""Compiles the Triton kernels to machine code, which needs no GPU, and prints their targets.

It fails if one spills registers. With ``--all`` it takes every variant, which needs some minutes.
"""

import re
import subprocess
import sys
import tempfile
from itertools import product

import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource

from tv_param.rof.backends.gpu import control, on_chip, streaming
from tv_param.rof.backends.gpu.driver import OPTIONS, Tiling

FLOATS = "allowance", "along_x", "along_y", "along_z", "values"
# Channels, height and width; bytes, linear, isotropic.
SOME_TILES = [((1, 99, 99), 4, False, True), ((3, 1, 9999), 8, True, False)]
SHAPES = [(c, *size) for c in (1, 2, 4) for size in ((16, 16), (32, 32), (99, 99), (1, 9999))]
FLAG = False, True
ALL_TILES = list(product(SHAPES, (4, 8), FLAG, FLAG))
STREAM_FLAGS = "SEVERAL", "AXES", "MAPPED", "LINEAR", "ISOTROPIC"
SOME_STREAMS = [(4, False, 3, False, False, True), (8, True, 3, True, True, False)]
# An image of one channel is always solved on chip.
ALL_STREAMS = [x for x in product((4, 8), FLAG, (2, 3), FLAG, FLAG, FLAG) if x[1:3] != (False, 2)]


def build(kernel, capability, itemsize, constants, **options):
    def kind(name):
        if name in constants or name in FLOATS:
            return "constexpr" if name in constants else "fp64"
        if name in kernel.do_not_specialize:
            return "i32"
        return "*fp64" if name in ("table", "sums") else f"*fp{8 * itemsize}"

    kinds = {name: kind(name) for name in kernel.arg_names}
    # A launch tells Triton that torch's tensors are aligned.
    aligned = {(k,): [["tt.divisibility", 16]] for k, x in enumerate(kinds.values()) if "*" in x}
    source = ASTSource(kernel, kinds, constants, aligned)
    code = triton.compile(source, GPUTarget("cuda", capability, 32), options).asm
    assert not re.search(r"\b(atom|red)\.", code["ptx"]), "sums must be repeatable"
    target = re.search(r"\.target (sm_\w+)", code["ptx"])[1]
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        file.write(code["cubin"])
        file.flush()
        command = [triton.knobs.nvidia.cuobjdump.path, "--dump-resource-usage", file.name]
        usage = subprocess.check_output(command, text=True)
    registers, stack = re.search(r"REG:(\d+) STACK:(\d+)", usage).groups()
    print(
        kernel.__name__, target[:5], f"spills={stack}", registers, itemsize, constants, flush=True
    )
    return int(stack)


def variants(tiles, streams):
    distinct = dict.fromkeys((Tiling.of(shape, *kind), *kind) for shape, *kind in tiles)
    for tiling, itemsize, linear, isotropic in distinct:
        constants = {"CHANNELS": tiling.channels, "ROWS": tiling.rows, "COLUMNS": tiling.columns}
        constants |= {"LINEAR": linear, "ISOTROPIC": isotropic}
        yield on_chip.solve_tiles, itemsize, constants, {"num_warps": tiling.warps, **OPTIONS}
    yield control.decide, 8, {}, {}
    for (itemsize, *flags), kernel in product(streams, (streaming.iterate, streaming.sum_errors)):
        constants = dict(zip(STREAM_FLAGS, flags, strict=True))
        yield kernel, itemsize, constants, {"num_warps": streaming.WARPS, **OPTIONS}


if __name__ == "__main__":
    chosen = (ALL_TILES, ALL_STREAMS) if sys.argv[1:] else (SOME_TILES, SOME_STREAMS)
    spills = [
        build(kernel, capability, itemsize, constants, **options)
        for capability in (80, 90)
        for kernel, itemsize, constants, options in variants(*chosen)
    ]
    sys.exit(f"{sum(map(bool, spills))} of {len(spills)} variants spill" if any(spills) else 0)
