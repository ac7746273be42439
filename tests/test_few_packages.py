"""Training, the check and the GPU tests run from a checkout, on a usual GPU image's packages."""

import os
import re
import subprocess
import sys
from importlib import metadata

import pytest
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

PACKAGES = (
    *("torch", "torchvision", "triton", "numba", "numpy", "scipy", "scikit-image", "pillow"),
    *("tifffile", "tensorboard", "matplotlib", "safetensors", "psutil", "tqdm", "pytest"),
)


def with_their_needs(names):
    found, waiting = set(), list(names)
    installed = {canonicalize_name(x.name): x for x in metadata.distributions()}
    while waiting:
        if (name := canonicalize_name(waiting.pop())) in installed and name not in found:
            found.add(name)
            needs = map(Requirement, installed[name].requires or ())
            waiting += [x.name for x in needs if not x.marker or x.marker.evaluate({"extra": ""})]
    return found


@pytest.fixture(scope="module")
def run(request):
    """Runs a program in which no other package can be imported."""
    allowed = with_their_needs(PACKAGES) | {"tv-param"}
    barred = [
        module
        for module, owners in metadata.packages_distributions().items()
        if allowed.isdisjoint(map(canonicalize_name, owners))
        and module not in {"tests", "benchmarks", *sys.stdlib_module_names}
    ]
    assert {"imagecodecs", "nibabel", "cvxpy", "dask"} <= set(barred)

    def finished(program):
        result = subprocess.run(
            [
                sys.executable,
                "-c",
                f"import sys; sys.modules |= dict.fromkeys({barred})\n{program}",
            ],
            cwd=request.config.rootpath,
            env=os.environ | {"PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"},
            capture_output=True,
            text=True,
        )
        assert result.returncode == 0, result.stdout + result.stderr
        return result.stdout

    return finished


def test_the_gpu_tests_are_collected(run):
    said = run("import pytest; sys.exit(pytest.main('-m gpu --co -q -pno:cacheprovider'.split()))")
    assert int(re.search(r"(\d+)/\d+ tests collected", said)[1]) >= 80


def test_training_and_the_check(run, tmp_path):
    arguments = ["train", "--max-patches", "600", "--penalty", "0.001", "--out", str(tmp_path)]
    program = f"from tv_param.cli import main; sys.exit(main({arguments}) or main(['check']))"
    run(program)
    assert (tmp_path / "model.safetensors").exists()
