"""Run the recipes, and write their pictures and docs/gallery.md. Names pick some of the recipes."""

import sys
import time

from gallery.page import PAGE, page, recipes


def main(names: list[str]) -> None:
    known = {recipe.name: recipe for recipe in recipes()}
    if unknown := set(names) - set(known):
        sys.exit(f"no recipe is called {', '.join(sorted(unknown))}; there are {', '.join(known)}")
    for name in names or known:
        start = time.perf_counter()
        path = known[name].draw(PAGE.parent / "images")
        print(f"{path.name}: {path.stat().st_size // 1000} kB, {time.perf_counter() - start:.0f} s")
    PAGE.write_text(page(), encoding="utf-8", newline="\n")


if __name__ == "__main__":
    main(sys.argv[1:])
