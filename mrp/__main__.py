"""`python -m mrp`."""

import sys

from mrp.cli import main

if __name__ == "__main__":
    sys.exit(main())
