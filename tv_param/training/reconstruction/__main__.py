"""Train the model ``reconstruction`` from ``photo``. A stopped run carries on."""

import argparse
from pathlib import Path

from tv_param.models import save_predictor
from tv_param.training.reconstruction.unrolled import train

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("photos", type=Path, help="a folder of clean photographs")
    parser.add_argument("folder", type=Path, help="for the checkpoints and model.safetensors")
    parser.add_argument("--steps", type=int, default=12_000)
    args = parser.parse_args()
    save_predictor(train(args.photos, args.folder, args.steps), args.folder / "model.safetensors")
