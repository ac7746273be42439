"""Programs and command lines written for version 0.1.0 keep their meaning. Additions are free."""

import json
from importlib import import_module
from pathlib import Path
from pkgutil import resolve_name

import pytest

from tests.release.interface import describe_flags, parameters

FIXTURES = Path(__file__).parent / "fixtures"
NAMES = json.loads((FIXTURES / "names.json").read_text(encoding="utf-8"))
FLAGS = json.loads((FIXTURES / "flags.json").read_text(encoding="utf-8"))
# The command denoises with the best model that ships, whichever that is.
FREE_DEFAULTS = {"denoise --model"}


@pytest.mark.parametrize("path", NAMES)
def test_a_name_takes_the_calls_that_it_took(path):
    module, _, name = path.partition(":")
    value = resolve_name(path)
    assert "." in name or name in getattr(import_module(module), "__all__", [name])
    if NAMES[path] is None:
        return
    now = {name: (place, *rest) for place, (name, *rest) in enumerate(parameters(value))}
    for place, (name, kind, default) in enumerate(NAMES[path]):
        new_place, new_kind, new_default = now.pop(name)
        assert new_kind in (kind, "POSITIONAL_OR_KEYWORD")
        assert new_place == place or "POSITIONAL" not in kind
        assert new_default == default or default is None
    assert all(default or kind.startswith("VAR") for _, kind, default in now.values())


def test_the_flags_read_as_they_did():
    now = describe_flags()
    for flag, then in FLAGS.items():
        new = now.pop(flag)
        assert new["nargs"] == then["nargs"], flag
        assert new["required"] <= then["required"], flag
        assert new["default"] == then["default"] or flag in FREE_DEFAULTS, flag
        if new["choices"] is not None:
            assert then["choices"], flag
            assert set(then["choices"]) <= set(new["choices"]), flag
    assert not [flag for flag, new in now.items() if new["required"]]
