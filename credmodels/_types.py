"""Type aliases used across the package."""

from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar

import numpy as np
import numpy.typing as npt

Array: TypeAlias = npt.NDArray[Any]
#: Anything NumPy or pandas can turn into an array.
Values: TypeAlias = Any
#: A column name, an array, a Series (matched by index) or one number for every row.
Column: TypeAlias = Any
Seed: TypeAlias = int | np.random.Generator | None
#: A tree of dicts, lists, scalars and arrays: what is saved and pickled.
State: TypeAlias = dict[str, Any]
#: What a decorator takes, and gives back with the same signature.
Method = TypeVar("Method", bound=Callable[..., Any])
