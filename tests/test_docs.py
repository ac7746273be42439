import re
from pathlib import Path
from pkgutil import resolve_name

import pytest
import torch

DOCS = Path(__file__).parents[1] / "docs"


@pytest.mark.parametrize("page", ["denoising", "equations", "training", "translating"])
def test_a_pages_first_example_runs(page, tmp_path, monkeypatch):
    code = re.search(r"```python\n(.*?)```", (DOCS / f"{page}.md").read_text("utf-8"), re.S)[1]
    if "skimage" in code:
        pytest.importorskip("skimage")
    monkeypatch.chdir(tmp_path)
    with torch.random.fork_rng():
        torch.manual_seed(0)
        exec(code, {})


def test_the_map_of_the_paper_names_code_that_exists():
    _, _, tables = (DOCS / "equations.md").read_text("utf-8").partition("## Symbols")
    names = re.findall(r"`([\w.]+)`", tables)
    assert names
    for name in names:
        assert callable(resolve_name(f"tv_param.{name}"))
