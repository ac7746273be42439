"""Compiles the Triton kernels to machine code, which needs no GPU, and prints their targets."""

import re

import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource

from tv_param.rof.backends.gpu import kernels

NAMES = "CHANNELS", "AXES", "ROWS", "COLUMNS", "MAPPED", "LINEAR", "ISOTROPIC"
NAMES += "depth", "height", "width"
# At a launch, Triton makes a constant of every size that is one.
CASES = [
    (80, "fp32", (1, 2, 4, 64, False, False, True, 1)),
    (80, "fp32", (1, 2, 4, 64, False, False, False, 1)),
    (80, "fp64", (2, 3, 16, 16, True, True, True)),
    (90, "fp32", (2, 3, 16, 16, True, True, False)),
    (90, "fp32", (3, 2, 16, 16, True, True, True, 1, 1, 1)),
    (90, "fp64", (1, 3, 8, 32, True, False, True)),
]
TYPES = {"errors": "*fp64", "squares": "*fp64"}
TYPES |= dict.fromkeys(("allowance", "along_x", "along_y", "along_z"), "fp64")
TYPES |= dict.fromkeys(("depth", "height", "width"), "i32")

if __name__ == "__main__":
    for capability, precision, values in CASES:
        constants = dict(zip(NAMES, values, strict=False))
        types = TYPES | dict.fromkeys(constants, "constexpr")
        for kernel in kernels.iterate, kernels.sum_errors:
            signature = {name: types.get(name, f"*{precision}") for name in kernel.arg_names}
            source = ASTSource(kernel, signature, constants)
            code = triton.compile(source, GPUTarget("cuda", capability, 32)).asm
            assert code["cubin"]
            assert not re.search(r"\b(atom|red)\.", code["ptx"]), "sums must be repeatable"
            narrow = re.search(r"tt\.addptr %\w+, %(?!cst).*xi32> loc", code["ttir"])
            assert not narrow, "offsets need 64 bits"
            print(kernel.__name__, re.search(r"\.target (sm_\d+)", code["ptx"])[1])
