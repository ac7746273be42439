import pytest

from tv_param.cli import main


@pytest.fixture
def run(tmp_path, monkeypatch):
    """The command with a weight of 0.05, in a fresh folder."""
    monkeypatch.chdir(tmp_path)
    return lambda name, output, *flags: main(
        ["denoise", name, "-o", output, "--alpha", "0.05", *flags]
    )
