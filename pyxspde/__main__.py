"""``python -m pyxspde``."""

import sys

from pyxspde.cli import main

if __name__ == "__main__":
    sys.exit(main())
