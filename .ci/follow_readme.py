"""Run a README's Python examples and tv-param commands in a scratch folder."""

import re
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from PIL import Image


def blocks(text: str, language: str) -> list[str]:
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.DOTALL | re.MULTILINE)


def squared_error(path: Path, clean: np.ndarray) -> float:
    with Image.open(path) as image:
        return float(np.square(np.asarray(image) - clean).mean())


def main(readme: Path) -> None:
    text = readme.read_text(encoding="utf-8")
    lines = "".join(blocks(text, "sh")).splitlines()
    commands = [line for line in lines if line.startswith("tv-param ")]
    examples = blocks(text, "python")
    if not (commands and examples):
        sys.exit(f"{readme} has no examples to run")

    clean = np.kron(np.random.default_rng(0).uniform(50, 200, (4, 6, 3)), np.ones((48, 48, 1)))
    noisy = (clean + np.random.default_rng(1).normal(0, 15, clean.shape)).clip(0, 255)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        Image.fromarray(noisy.astype(np.uint8)).save(
            folder / "photo.jpg", quality=95, subsampling=0
        )
        for command in commands:
            print(f"$ {command}", flush=True)
            subprocess.run(command, shell=True, cwd=folder, check=True)
        subprocess.run([sys.executable, "-c", "\n".join(examples)], cwd=folder, check=True)
        before, after = (squared_error(folder / file, clean) for file in ("photo.jpg", "clean.png"))
    if after > before / 4:
        sys.exit(f"denoising took the squared error only from {before:.1f} to {after:.1f}")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
