import re
from pathlib import Path
from pkgutil import resolve_name

import pytest
import torch
from PIL import Image

from gallery.page import PAGE, page, recipes

DOCS = Path(__file__).parents[1] / "docs"


@pytest.mark.parametrize(
    "name",
    [
        "architecture",
        "checking",
        "data",
        "denoising",
        "equations",
        "instruments",
        "movies",
        "training",
        "translating",
        "true-error",
    ],
)
def test_a_pages_first_example_runs(name, tmp_path, monkeypatch):
    code = re.search(r"```python\n(.*?)```", (DOCS / f"{name}.md").read_text("utf-8"), re.S)[1]
    monkeypatch.chdir(tmp_path)
    with torch.random.fork_rng():
        torch.manual_seed(0)
        exec(code, {})


def test_the_guide_to_the_layer_runs_from_top_to_bottom():
    blocks = re.findall(r"```python\n(.*?)```", (DOCS / "models.md").read_text("utf-8"), re.S)
    names = {}
    with torch.random.fork_rng():
        torch.manual_seed(0)
        exec("".join(blocks), names)
    assert (names["network"](names["noisy"]) - names["expected"]).abs().max() < 0.01


def test_the_guide_to_reconstruction_runs_from_top_to_bottom():
    text, names = (DOCS / "reconstruction.md").read_text("utf-8"), {}
    with torch.random.fork_rng():
        torch.manual_seed(0)
        exec("".join(re.findall(r"```python\n(.*?)```", text, re.S)), names)
    assert (names["sharp"] - names["scene"]).std() < 0.03
    assert names["network"][0].weight.grad.any()


def test_the_frozen_backbone_of_the_guide_beats_no_denoising():
    blocks = re.findall(r"```python\n(.*?)```", (DOCS / "training.md").read_text("utf-8"), re.S)
    names = {}
    with torch.random.fork_rng():
        torch.manual_seed(0)
        exec(blocks[-1], names)
    assert (names["denoised"] - names["clean"]).std() < 0.06


def test_the_architecture_names_code_that_exists():
    text = (DOCS / "architecture.md").read_text("utf-8")
    names = re.findall(r"`([a-z]+(?:\.\w+){2,})`", text)
    assert len(names) > 15
    for name in names:
        assert name.startswith("torch.") or callable(resolve_name(f"tv_param.{name}"))
    for path in re.findall(r"`(\w+/[\w/]+\.py)`", text):
        assert any(
            DOCS.parent.glob(f"t[ve]*/**/{path.removeprefix('tv_param/').removeprefix('tests/')}")
        )


def test_the_map_of_the_paper_names_code_that_exists():
    _, _, tables = (DOCS / "equations.md").read_text("utf-8").partition("## Symbols")
    names = re.findall(r"`([\w.]+)`", tables)
    assert names
    for name in names:
        assert callable(resolve_name(f"tv_param.{name}"))


def test_the_gallery_shows_the_recipes_as_they_are():
    assert PAGE.read_text("utf-8") == page(), "run make gallery"


@pytest.mark.parametrize("recipe", [r for r in recipes() if not r.slow], ids=lambda r: r.name)
def test_a_recipe_does_what_it_says_and_draws_its_picture(recipe, tmp_path):
    """The script itself asserts its claims."""
    path = recipe.draw(tmp_path)
    with Image.open(path) as drawn, Image.open(DOCS / "images" / path.name) as committed:
        assert drawn.size == committed.size
