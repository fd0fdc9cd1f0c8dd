"""The start of the ``credmodels`` command.

Importing the package takes a second or two. This module lies outside it, and so can answer a
Ctrl-C in that time as the command does later.
"""

import gc
import sys


def main() -> int:
    """Import the package, run the command line, and return its exit code."""
    # What is imported lasts to the end, so the collector need not search it again and again.
    gc.disable()
    try:
        from credmodels import cli
    except KeyboardInterrupt:
        print("error: interrupted", file=sys.stderr)
        return 130
    finally:
        gc.freeze()
        gc.enable()
    return cli.main()
