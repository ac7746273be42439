import argparse
import io
import subprocess
import sys
from contextlib import suppress

import pytest

from tv_param.cli import build_parser, main

(_SUBCOMMANDS,) = (a for a in build_parser()._actions if isinstance(a, argparse._SubParsersAction))
COMMANDS = _SUBCOMMANDS.choices


@pytest.mark.parametrize("command", ["", *COMMANDS])
def test_help_imports_neither_torch_nor_numpy(command):
    line = [sys.executable, "-X", "importtime", "-m", "tv_param", *command.split(), "--help"]
    result = subprocess.run(line, capture_output=True, text=True, check=True)
    imported = {row.rpartition("|")[2].strip() for row in result.stderr.splitlines()}
    assert result.stdout.startswith(f"usage: tv-param {command}")
    assert "argparse" in imported
    assert not imported & {"torch", "numpy"}


@pytest.mark.parametrize("command", COMMANDS)
def test_every_flag_states_its_default(command):
    flags = [a for a in COMMANDS[command]._actions if a.option_strings and a.dest != "help"]
    assert flags
    assert [a.dest for a in flags if not a.required and "default" not in (a.help or "")] == []


@pytest.mark.parametrize("encoding", ["cp1252", "ascii", "utf-8"])
def test_no_message_fails_on_an_encoding(encoding, monkeypatch):
    def shown(stream, *arguments):
        monkeypatch.setattr(sys, stream, text := io.TextIOWrapper(io.BytesIO(), encoding))
        with suppress(SystemExit):
            main(arguments)
        assert text.errors == "strict"
        text.flush()
        return " ".join(text.buffer.getvalue().decode(encoding).split())

    helps = " ".join(shown("stdout", command, "--help") for command in COMMANDS)
    whole = encoding == "utf-8"
    assert ("a single α" if whole else "a single alpha") in helps
    assert ("weight λ" if whole else "weight lambda") in helps
    assert "\\u" not in helps
    assert ("写" if whole else "\\u5199") in shown("stderr", "train", "--seed", "写")
    assert ("写" if whole else "\\u5199") in shown(
        "stderr", "denoise", "写", "-o", "a.gif", "--model=写"
    )
