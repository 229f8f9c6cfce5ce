"""`python -m bumpless`."""

import sys

from bumpless.cli.app import main

if __name__ == "__main__":
    sys.exit(main())
