"""The command line."""

from credmodels.cli.main import main

__all__ = ["main"]
