"""`python -m hazardzoo`."""

import sys

from hazardzoo.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
