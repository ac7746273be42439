"""Compiles the Triton kernels to machine code, which needs no GPU, and prints their targets.

With ``--all`` it takes every kind of tile, which needs a quarter of an hour.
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
from tv_param.rof.backends.gpu.driver import Tiling

FLOATS = "allowance", "along_x", "along_y", "along_z", "values"
# Channels, height, width, bytes, linear, isotropic.
SOME_TILES = [(1, 99, 99, 4, False, True), (3, 99, 99, 8, True, False)]
SIZES = (16, 16), (32, 32), (99, 99), (1, 99), (1, 9999)
ALL_TILES = [(c, *s, *x) for c in (1, 2, 4) for s in SIZES for x in product((4, 8), *[(0, 1)] * 2)]
STREAMS = [(4, (False, 3, False, False, True)), (8, (True, 3, True, True, False))]


def build(kernel, capability, itemsize, constants, warps=4):
    def kind(name):
        if name in constants or name in FLOATS:
            return "constexpr" if name in constants else "fp64"
        if name in kernel.do_not_specialize:
            return "i32"
        return "*fp64" if name in ("table", "sums") else f"*fp{8 * itemsize}"

    source = ASTSource(kernel, {name: kind(name) for name in kernel.arg_names}, constants)
    code = triton.compile(source, GPUTarget("cuda", capability, 32), {"num_warps": warps}).asm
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


if __name__ == "__main__":
    tiles = ALL_TILES if sys.argv[1:] else SOME_TILES
    for capability in 80, 90:
        for channels, *size, itemsize, linear, isotropic in tiles:
            tiling = Tiling.of(channels, *size, itemsize, linear)
            constants = {
                "CHANNELS": tiling.channels,
                "ROWS": tiling.rows,
                "COLUMNS": tiling.columns,
            }
            constants |= {"LINEAR": bool(linear), "ISOTROPIC": bool(isotropic)}
            build(on_chip.solve_tiles, capability, itemsize, constants, tiling.warps)
        build(control.decide, capability, 8, {})
        for (itemsize, flags), kernel in product(
            STREAMS, (streaming.iterate, streaming.sum_errors)
        ):
            names = "SEVERAL", "AXES", "MAPPED", "LINEAR", "ISOTROPIC"
            build(
                kernel, capability, itemsize, dict(zip(names, flags, strict=True)), streaming.WARPS
            )
