"""``python -m tv_param`` is the ``tv-param`` command."""

import sys

from tv_param.cli import main

if __name__ == "__main__":
    sys.exit(main())
