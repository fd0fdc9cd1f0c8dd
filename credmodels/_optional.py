"""Imports of the optional extras."""

import importlib
from typing import Any


def require(module: str, extra: str) -> Any:
    """Import a module, or say which extra provides it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.split(".")[0].replace("_", "-")
        raise ImportError(
            f"This needs {package}: run 'pip install {package}', or install credmodels[{extra}]."
        ) from error
