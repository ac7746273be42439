import ast
import re
import subprocess
import sys
from pathlib import Path

import pytest

import tv_param

ROOT = Path(tv_param.__file__).parent
TESTS = Path(__file__).parent
LAYERS = [
    "cli",
    "integrations",
    "evaluation",
    "training",
    "assessment",
    "reconstruction",
    "denoising",
    "models",
    "pipeline",
    "data",
    "noise",
    "files",
    "rof",
    "optim",
    "simd",
]
UNKNOWN_TO = {
    "training": {"data", "files"},
    "models": {"data", "files"},
    "pipeline": {"data", "files"},
}
# A whole run starts from images. The rest of training sees only tensors.
ALLOWED = {ROOT / "training" / name: {"data"} for name in ("run", "auto", "reconstruction")}


def imported_layers(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("tv_param."):
            yield node.module.split(".")[1]


def folders(root):
    return {path.parent.relative_to(root) for path in root.rglob("*.py")}


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_down(layer):
    paths = list((ROOT / layer).rglob("*.py"))
    assert paths
    above = set(LAYERS[: LAYERS.index(layer)]) | UNKNOWN_TO.get(layer, set())
    assert not [
        (path.name, name)
        for path in paths
        for name in imported_layers(path)
        if name in above - ALLOWED.get(path.parent, set())
    ]


def test_every_package_has_a_place_in_the_order():
    assert {folder.parts[0] for folder in folders(ROOT) if folder.parts} == set(LAYERS)


def test_the_tests_mirror_the_package():
    assert folders(TESTS) - folders(ROOT) == {Path("release"), Path("release/fixtures/f136686")}


def test_every_public_name_loads():
    assert [getattr(tv_param, name).__name__ for name in tv_param.__all__] == tv_param.__all__


def test_nothing_outside_the_models_asks_for_a_models_kind():
    question = re.compile(
        r"(isinstance\(|type\().*(Constant|Quadratic|Adaptive|Auto)AlphaPredictor"
        r"|(settings|self)\.model [!=]= \""
    )
    asking = [path for path in ROOT.rglob("*.py") if question.search(path.read_text("utf-8"))]
    assert asking == [ROOT / "models/auto/predictor.py"]


WITHOUT_TRITON = """
import sys, pytest
sys.modules["triton"] = None
sys.exit(pytest.main(["--collect-only", "-q", "-p", "no:cacheprovider", *sys.argv[1:]]))
"""


def test_the_suite_can_be_collected_without_triton():
    command = [sys.executable, "-c", WITHOUT_TRITON, "tv_param", "tests/rof", "tests/training"]
    done = subprocess.run(command, cwd=TESTS.parent, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-3000:]
