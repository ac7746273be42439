"""Programs and command lines written for a release keep their meaning. Additions are free."""

import json
from importlib import import_module
from pathlib import Path
from pkgutil import resolve_name

import pytest

from tests.release.interface import describe_flags, parameters

FIXTURES = Path(__file__).parent / "fixtures"
RELEASES = ["262c21a", "fc1978f", "f136686"]


def recorded(release, part):
    return json.loads((FIXTURES / release / f"{part}.json").read_text(encoding="utf-8"))


NAMES = {(x, path): then for x in RELEASES for path, then in recorded(x, "names").items()}
# The command denoises with the best model that ships, whichever that is.
FREE_DEFAULTS = {"denoise --model"}


@pytest.mark.parametrize(("release", "path"), NAMES)
def test_a_name_takes_the_calls_that_it_took(release, path):
    module, _, name = path.partition(":")
    value = resolve_name(path)
    assert "." in name or name in getattr(import_module(module), "__all__", [name])
    if NAMES[release, path] is None:
        return
    now = {name: (place, *rest) for place, (name, *rest) in enumerate(parameters(value))}
    for place, (name, kind, default) in enumerate(NAMES[release, path]):
        new_place, new_kind, new_default = now.pop(name)
        assert new_kind in (kind, "POSITIONAL_OR_KEYWORD")
        assert new_place == place or "POSITIONAL" not in kind
        assert new_default == default or default is None
    assert all(default or kind.startswith("VAR") for _, kind, default in now.values())


@pytest.mark.parametrize("release", RELEASES)
def test_the_flags_read_as_they_did(release):
    now = describe_flags()
    for flag, then in recorded(release, "flags").items():
        new = now.pop(flag)
        assert new["nargs"] == then["nargs"], flag
        assert new["required"] <= then["required"], flag
        assert new["default"] == then["default"] or flag in FREE_DEFAULTS, flag
        if new["choices"] is not None:
            assert then["choices"], flag
            assert set(then["choices"]) <= set(new["choices"]), flag
    commands = {flag.split()[0] for flag in recorded(release, "flags")}
    assert not [x for x, new in now.items() if new["required"] and x.split()[0] in commands]
