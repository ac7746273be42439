"""Write pip constraints that pin each dependency to the lowest version that a project admits."""

import re
import sys
import tomllib
from pathlib import Path

# Users never install these, so they may stay unbounded.
TOOLS = ("dev", "docs", "bench")


def pin(requirement: str) -> str:
    match = re.fullmatch(r"([\w.-]+)(?:\[.*\])?>=([\d.]+)", requirement)
    if not match:
        sys.exit(f"{requirement} is not of the form name>=version")
    return f"{match[1]}=={match[2]}\n"


def main(source: Path, target: Path) -> None:
    project = tomllib.loads(source.read_text(encoding="utf-8"))["project"]
    extras = [
        group for name, group in project["optional-dependencies"].items() if name not in TOOLS
    ]
    requirements = [each for group in (project["dependencies"], *extras) for each in group]
    target.write_text("".join(map(pin, requirements)), encoding="utf-8")


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
