"""`python -m clusterfx`."""

import sys

from clusterfx.cli import main

if __name__ == "__main__":
    sys.exit(main())
