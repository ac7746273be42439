import argparse
import subprocess
import sys

import pytest

from tv_param.cli import build_parser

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
