"""The file ``settings.toml``: a run's flags, under their names with underscores."""

import argparse
import difflib
import json
import os
import tomllib
from pathlib import Path, PureWindowsPath
from typing import Any

NAME, FORMAT_VERSION = "settings.toml", 1
#: These say what to do with settings, and are none themselves.
_NO_SETTINGS = {"help", "config", "resume"}
#: A file may hold these, but a run does not write them: it should repeat elsewhere, too.
_OF_ONE_MACHINE = {"out", "device", "backend", "timeout", "scratch"}
_KINDS = {
    int: ((int,), "a whole number"),
    float: ((int, float), "a number"),
    Path: ((str,), "a path in quotes"),
    None: ((str,), "a word in quotes"),
}


def as_text(args: argparse.Namespace, flags: dict[str, argparse.Action]) -> str:
    """The file's text. Settings that were left to the run are left out."""
    lines = [f"format_version = {FORMAT_VERSION}"]
    for name in flags:
        value = getattr(args, name, None)
        if value is None or name in _NO_SETTINGS | _OF_ONE_MACHINE:
            continue
        if isinstance(value, Path) or (name == "init" and Path(value).exists()):
            value = Path(value).absolute().as_posix()
        # TOML reads what JSON writes for these types, except for infinity and one character.
        text = json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
        lines.append(
            f"{name} = {text if isinstance(value, str) else text.replace('Infinity', 'inf')}"
        )
    return "\n".join(lines) + "\n"


def write_text(text: str, path: Path) -> None:
    path.write_text(text, encoding="utf-8", errors="replace", newline="\n")


def read_settings(path: Path, flags: dict[str, argparse.Action]) -> dict[str, Any]:
    """The values of the flags that a file names. Its paths count from its own folder."""
    content = path.read_bytes()
    try:
        table = tomllib.loads(content.decode(json.detect_encoding(content)))
    except (tomllib.TOMLDecodeError, UnicodeDecodeError) as error:
        advice = "; put a path with backslashes in single quotes" if b"\\" in content else ""
        raise ValueError(f"{path} is not valid TOML in Unicode: {error}{advice}") from None
    if not table:
        raise ValueError(f"{path} holds no settings")
    version = table.pop("format_version", FORMAT_VERSION)
    if type(version) is not int or version < 1:
        raise ValueError(f"in {path}, format_version must be a number from 1 up, not {version!r}")
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format_version {version!r}, and this release reads up to "
            f"{FORMAT_VERSION}; upgrade tv-param"
        )
    values: dict[str, Any] = {}
    for key, value in table.items():
        name = key.replace("-", "_")
        if name not in flags or name in _NO_SETTINGS:
            near = difflib.get_close_matches(name.lower(), flags.keys() - _NO_SETTINGS, n=1)
            advice = f"did you mean {near[0]}?" if near else "its keys are the flags of train"
            raise ValueError(f"{path} has the unknown key {key!r}; {advice}")
        if name in values:
            raise ValueError(f"{path} gives {name} twice")
        try:
            values[name] = _checked(value, flags[name], path.parent)
        except ValueError as error:
            raise ValueError(f"in {path}, {key} must be {error}, not {value!r}") from None
    return values


def _checked(value: Any, flag: argparse.Action, folder: Path) -> Any:
    """As the command line would give it. The error's message says what was wanted."""
    if flag.nargs == 0:
        if not isinstance(value, bool):
            raise ValueError("true or false")
        return value
    if flag.nargs is None:
        return _one_value(value, flag, folder)
    several = value if isinstance(value, list) else [value]
    if not several or (isinstance(flag.nargs, int) and len(several) != flag.nargs):
        raise ValueError(
            f"a list of {flag.nargs if isinstance(flag.nargs, int) else 'some'} numbers"
        )
    return [_one_value(x, flag, folder) for x in several]


def _one_value(value: Any, flag: argparse.Action, folder: Path) -> Any:
    kind: Any = flag.type
    types, wanted = _KINDS[kind]
    if type(value) not in types:
        raise ValueError(wanted)
    if flag.choices is not None and value not in flag.choices:
        raise ValueError(f"one of {', '.join(map(str, flag.choices))}")
    if kind is Path:
        return _path(value, folder)
    if flag.dest == "init" and _path(value, folder).exists():
        return os.fspath(_path(value, folder))
    return value if kind is None else kind(value)


def _path(text: str, folder: Path) -> Path:
    """One that was written on Windows reads the same elsewhere."""
    plain = folder / Path(text).expanduser()
    return plain if plain.exists() else folder / Path(PureWindowsPath(text).as_posix()).expanduser()
