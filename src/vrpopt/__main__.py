"""`python -m vrpopt` is the command `vrpopt`."""

import sys

from vrpopt.cli import main

if __name__ == "__main__":
    sys.exit(main())
