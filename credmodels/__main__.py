"""``python -m credmodels``."""

import sys

from credmodels.cli import main

if __name__ == "__main__":
    sys.exit(main())
