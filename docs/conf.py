"""The site that ``make docs`` builds with Sphinx, from the README, these pages and the docstrings.

Its source is the whole repository, so a link means the same here as in the repository's own view.
"""

import inspect
import io
import os
import pkgutil
import re
import shutil
from contextlib import redirect_stdout, suppress
from importlib import import_module
from pathlib import Path

from sphinx.application import Sphinx

from tv_param import cli, integrations

DOCS = Path(__file__).parent
PACKAGES = (
    "assessment",
    "data",
    "denoising",
    "evaluation",
    "models",
    "optim",
    "pipeline",
    "training",
)
PUBLIC = [
    "tv_param",
    *(f"tv_param.{name}" for name in PACKAGES),
    *(
        module.name
        for module in pkgutil.iter_modules(integrations.__path__, "tv_param.integrations.")
        if hasattr(import_module(module.name), "__all__")
    ),
]

project = html_title = "tv-param"
root_doc = "README"
include_patterns = ["README.md", "docs/**"]
exclude_patterns = [".*", "build", "runs"]
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.autosummary",
    "sphinx.ext.napoleon",
    "sphinxcontrib.mermaid",
]

myst_heading_anchors = 6
myst_fence_as_directive = ["mermaid"]
mermaid_height = "auto"
mermaid_fullscreen = False
rst_prolog = ".. |colon| unicode:: U+003A\n   :ltrim:\n"

autodoc_default_options = {"members": True, "member-order": "bysource"}
autodoc_inherit_docstrings = False
autosummary_generate = False
napoleon_use_ivar = True
add_module_names = False
python_use_unqualified_type_names = True
maximum_signature_line_length = 90
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_show_copyright = html_copy_source = False


def write_reference(app: Sphinx) -> None:
    """A page for each public module and for the command. Each name is described only once."""
    folder = DOCS / "generated"
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    homes: dict[int, str] = {}
    for name in PUBLIC:
        module = import_module(name)
        listed, described = [], []
        for member in module.__all__:
            value, path = getattr(module, member), f"{name}.{member}"
            if not callable(value):
                described.append(f".. data:: {member}\n   :value: {value!r}\n")
            elif homes.setdefault(id(value), path) != path:
                listed.append(f"   ~{homes[id(value)]}")
            else:
                listed.append(f"   {member}")
                kind = "class" if inspect.isclass(value) else "function"
                described.append(f".. auto{kind}:: {member}\n")
        lines = [name, "=" * len(name), "", f".. automodule:: {name}", "   :no-members:", ""]
        lines += [".. autosummary::", "   :nosignatures:", "", *listed, "", *described]
        (folder / f"{name}.rst").write_text("\n".join(lines), encoding="utf-8")
    sections = (f"## {name}\n\n```text\n{help_of(name)}```\n" for name in cli._COMMANDS)
    (folder / "command.md").write_text("\n".join(["# The command\n", *sections]), encoding="utf-8")


def help_of(command: str) -> str:
    os.environ["COLUMNS"] = "88"
    with redirect_stdout(io.StringIO()) as printed, suppress(SystemExit):
        cli.build_parser().parse_args([command, "--help"])
    return printed.getvalue()


def toctree(pages: list[str], *options: str) -> str:
    return "\n".join(["\n```{toctree}", *options, "", *(f"/{page}" for page in pages), "```\n"])


def add_navigation(app: Sphinx, page: str, source: list[str]) -> None:
    """The sidebar follows the sections of index.md. Pages that it does not name come last."""
    generated = [f"docs/generated/{name}" for name in (*PUBLIC, "command")]
    if page == "docs/reference/api":
        source[0] += toctree(generated, ":maxdepth: 1")
    if page == root_doc:
        left = app.env.found_docs - {root_doc, "docs/index", *generated}
        source[0] += toctree(["docs/index"], ":hidden:")
        for section in (DOCS / "index.md").read_text("utf-8").split("\n## ")[1:]:
            linked = (f"docs/{link}" for link in re.findall(r"\]\(([\w/-]+)\.md\)", section))
            pages = [name for name in dict.fromkeys(linked) if name in left]
            left -= set(pages)
            source[0] += toctree(pages, ":hidden:", f":caption: {section.splitlines()[0]}")
        if left:
            source[0] += toctree(sorted(left), ":hidden:", ":caption: More")


def skip_tuple_fields(
    app: Sphinx, kind: str, name: str, member: object, *rest: object
) -> bool | None:
    """A named tuple's own docstring describes its fields."""
    return (getattr(member, "__doc__", None) or "").startswith("Alias for field") or None


def keep_colons(
    app: Sphinx, kind: str, name: str, member: object, options: object, lines: list[str]
) -> None:
    """Napoleon would take an attribute's words before a colon for its type."""
    if kind in ("attribute", "property") and lines:
        lines[0] = re.sub(r"(``.*?``)|: ", lambda found: found[1] or " |colon| ", lines[0])


def add_front_door(app: Sphinx, error: Exception | None) -> None:
    if error is None:
        shutil.copy(app.outdir / f"{root_doc}.html", app.outdir / "index.html")


def setup(app: Sphinx) -> None:
    app.connect("builder-inited", write_reference)
    app.connect("source-read", add_navigation)
    app.connect("autodoc-skip-member", skip_tuple_fields)
    app.connect("autodoc-process-docstring", keep_colons, priority=400)
    app.connect("build-finished", add_front_door)
