"""Train a model: the same as ``tv-param train``. Try ``python train.py --help``."""

import sys

from tv_param.cli import main

if __name__ == "__main__":
    sys.exit(main(["train", *sys.argv[1:]]))
