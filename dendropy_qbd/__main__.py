"""`python -m dendropy_qbd`."""

import sys

from dendropy_qbd.cli import main

if __name__ == "__main__":
    sys.exit(main())
