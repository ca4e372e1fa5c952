"""`python -m pdjax`."""

import sys

from pdjax.cli.main import program

if __name__ == "__main__":
    sys.exit(program())
