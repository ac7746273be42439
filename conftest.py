"""What holds for the tests and for the examples in the package's docstrings."""

import os
from importlib.util import find_spec

# Tests compare bits, which must not depend on what the compile cache happens to hold.
os.environ.setdefault("TV_PARAM_BACKEND", "numba")

# Triton exists only for Linux.
collect_ignore = (
    []
    if find_spec("triton")
    else [
        "tv_param/rof/backends/gpu",
        "tv_param/training/kernels/cuda.py",
        "tests/rof/backends/compile_gpu.py",
    ]
)
# Old programs that the tests run themselves.
collect_ignore.append("tests/release/fixtures")
# These import Qt, which the tests load only in a process of its own.
collect_ignore += ["tv_param/integrations/napari", "tests/integrations/napari/in_viewer.py"]
