"""The facts of this machine that a bug report needs."""

import os
import platform
import shutil
import sysconfig
from collections.abc import Iterator
from importlib import metadata
from pathlib import Path

import torch
import torch.distributed as dist

from tv_param import __version__
from tv_param.rof.backends import triton_obstacle
from tv_param.training.store.budget import default_host_budget

_PACKAGES = (
    ("torchvision", "triton", "numba", "llvmlite", "numpy", "safetensors"),
    ("pillow", "imagecodecs", "tifffile", "nibabel"),
)
_VARIABLES = "TV_PARAM_", "TRITON_", "NUMBA_", "OMP_NUM_THREADS", "CUDA_VISIBLE_DEVICES"


def describe() -> Iterator[tuple[str, str]]:
    """Each line's title and text."""
    yield "System", f"{platform.platform()}, Python {platform.python_version()}"
    first = f"tv-param {__version__}, torch {torch.__version__}"
    yield "Packages", f"{first}, {_versions(_PACKAGES[0])}"
    yield "Formats", _versions(_PACKAGES[1])
    vectors, threads = torch.backends.cpu.get_cpu_capability(), torch.get_num_threads()
    budget = f"{default_host_budget() / 1e9:.1f} GB for training"
    yield "CPU", f"{platform.machine()}, {vectors}, threads: {threads}, {budget}"
    yield from _gpus()
    built = [x for x in ("gloo", "nccl") if dist.is_available() and dist.is_backend_available(x)]
    yield "Processes", ", ".join(built) or "torch.distributed is missing"
    yield "Numba cache", _numba_cache()
    settings = [f"{name}={x}" for name, x in os.environ.items() if name.startswith(_VARIABLES)]
    yield "Variables", " ".join(sorted(settings)) or "none"


def _versions(names: tuple[str, ...]) -> str:
    def version(name: str) -> str:
        try:
            return f"{name} {metadata.version(name)}"
        except metadata.PackageNotFoundError:
            return f"no {name}"

    return ", ".join(map(version, names))


def _gpus() -> Iterator[tuple[str, str]]:
    if not torch.cuda.is_available():
        build = f"is for CUDA {torch.version.cuda}" if torch.version.cuda else "has no CUDA"
        yield "GPU", "MPS" if torch.backends.mps.is_available() else f"none; this torch {build}"
        return
    for index in range(torch.cuda.device_count()):
        gpu = torch.cuda.get_device_properties(index)
        facts = f"{gpu.name}, capability {gpu.major}.{gpu.minor}, {gpu.total_memory / 1e9:.0f} GB"
        verdict = triton_obstacle(torch.device("cuda", index)) or "Triton works"
        yield f"cuda:{index}", f"{facts}, CUDA {torch.version.cuda}; {verdict}"
    compiler = os.environ.get("CC") or shutil.which("gcc") or shutil.which("clang") or "missing"
    headers = Path(sysconfig.get_paths()["include"], "Python.h")
    yield (
        "Triton needs",
        f"C compiler: {compiler}; {headers}{'' if headers.exists() else ' is missing'}",
    )
    home = Path(os.environ.get("TRITON_HOME", "~"), ".triton/cache")
    yield "Triton cache", _folder(Path(os.environ.get("TRITON_CACHE_DIR", home)), "*.cubin")


def _numba_cache() -> str:
    from tv_param.simd.compiler import cache_folder, can_compile

    if not can_compile():
        return "not used, as NUMBA_DISABLE_JIT is set"
    if (path := cache_folder()) is None:
        return "no folder is writable, so every process compiles; set NUMBA_CACHE_DIR"
    return _folder(path.parent, "*.nbc")


def _folder(path: Path, pattern: str) -> str:
    return f"{path}, kernels: {len(list(Path(os.path.expanduser(path)).rglob(pattern)))}"
