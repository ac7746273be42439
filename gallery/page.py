"""Turn the scripts in ``recipes/`` into pictures and one page.

A recipe is one script, ``NUMBER_name.py``, and the numbers give the order:

- Its docstring is a title, a line that describes the picture, and the words, in Markdown. Links
  start from ``docs/``. The words say where the image came from.
- The page shows the lines between ``# %% Shown`` and the next ``# %%``.
- It asserts what the words claim, and leaves a PIL image in ``picture``.

It runs in an empty temporary folder. The tests run it too, unless it sets ``SLOW = True``.
"""

import ast
import re
import runpy
import tempfile
from contextlib import chdir
from dataclasses import dataclass
from pathlib import Path

import torch

from tv_param.atomic import atomic_write

PAGE = Path(__file__).parents[1] / "docs/gallery.md"
HEAD = """\
<!-- `make gallery` writes this page from gallery/recipes/. Edit those files. -->

# Gallery

{contents}

Each picture is the result of the lines above it. The noise is made up, so that the truth is known:
the figures are the PSNR against it. [Benchmarks](benchmarks.md) has results on real noise.
`make gallery` draws the pictures again, and [one more script](../gallery/page.py) adds a recipe.
"""
SECTION = """
## {title}

```python
{shown}
```

![{caption}](images/{image})

{words}
[The whole script](../gallery/recipes/{script}).
"""


@dataclass(frozen=True)
class Recipe:
    path: Path

    @property
    def name(self) -> str:
        return self.path.stem.partition("_")[2]

    @property
    def source(self) -> str:
        return self.path.read_text(encoding="utf-8")

    @property
    def slow(self) -> bool:
        return "\nSLOW = True" in self.source

    @property
    def parts(self) -> dict[str, str]:
        """The fields of ``SECTION``."""
        text = (ast.get_docstring(ast.parse(self.source)) or "").split("\n\n", 2)
        shown = re.search(r"^# %% Shown\n(.*?)^# %%", self.source, re.DOTALL | re.MULTILINE)
        if len(text) < 3 or shown is None:
            raise ValueError(f"{self.path.name} needs a title, a caption, words and '# %% Shown'")
        parts = dict(zip(("title", "caption", "words"), text, strict=True))
        image = f"gallery-{self.name}.jpg"
        return parts | {"shown": shown[1].strip(), "image": image, "script": self.path.name}

    def draw(self, folder: Path) -> Path:
        """Run the script, and save its picture in ``folder``."""
        target = folder / self.parts["image"]
        with tempfile.TemporaryDirectory() as scratch, chdir(scratch), torch.random.fork_rng():
            torch.manual_seed(0)
            picture = runpy.run_path(str(self.path))["picture"]
        with atomic_write(target) as temporary:
            # A lower quality, or subsampled colour, would itself remove some of the noise.
            picture.convert("RGB").save(temporary, quality=92, subsampling=0, optimize=True)
        return target


def recipes() -> list[Recipe]:
    return [Recipe(path) for path in sorted(Path(__file__).with_name("recipes").glob("*.py"))]


def page() -> str:
    sections = [recipe.parts for recipe in recipes()]
    contents = " ·\n".join(f"[{each['title']}](#{_anchor(each['title'])})" for each in sections)
    return HEAD.format(contents=contents) + "".join(SECTION.format(**each) for each in sections)


def _anchor(title: str) -> str:
    return re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-")
