import importlib
import subprocess
import sys

import pytest

from tv_param.integrations.messages import needing


@pytest.mark.parametrize("library", ["deepinv", "pyproximal"])
def test_a_missing_library_names_its_extra(library, monkeypatch):
    monkeypatch.setitem(sys.modules, library, None)
    monkeypatch.delitem(sys.modules, f"tv_param.integrations.{library}", raising=False)
    with pytest.raises(ModuleNotFoundError, match=rf"not installed.*\[{library}\]"):
        importlib.import_module(f"tv_param.integrations.{library}")


def test_another_missing_module_is_not_blamed_on_the_library():
    with pytest.raises(ModuleNotFoundError, match=r"^No module named"), needing("deepinv"):
        importlib.import_module("tv_param.absent")


def test_the_package_imports_neither_library():
    code = "import sys, tv_param.integrations; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "tv_param" in loaded
    assert not {"deepinv", "pyproximal", "pylops"} & set(loaded)
