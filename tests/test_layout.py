import ast
from pathlib import Path

import pytest

import tv_param

ROOT = Path(tv_param.__file__).parent
LAYERS = ["cli", "evaluation", "training", "models", "data", "rof", "optim"]
UNKNOWN_TO = {"training": {"data"}}


def imported_layers(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("tv_param."):
            yield node.module.split(".")[1]


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_down(layer):
    paths = list((ROOT / layer).rglob("*.py"))
    assert paths
    above = set(LAYERS[: LAYERS.index(layer)]) | UNKNOWN_TO.get(layer, set())
    assert not [
        (path.name, name) for path in paths for name in imported_layers(path) if name in above
    ]


def test_every_public_name_loads():
    assert [getattr(tv_param, name).__name__ for name in tv_param.__all__] == tv_param.__all__
