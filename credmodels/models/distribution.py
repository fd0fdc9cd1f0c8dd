"""Opening a pickled distribution."""

from typing import Any

from .._types import State
from ..estimation.model import saved_class
from ..storage.document import unwrap


def unpickle_distribution(document: State) -> Any:
    """Pickles name this function, so it must not move."""
    state = unwrap(document)
    recipe = state["recipe"]
    return saved_class(recipe["class"])._distribution(
        state["scale"],
        *state["values"],
        grouped=recipe["grouped"],
        above=state.get("above"),
        zeros=state.get("zeros"),
        outer=state.get("outer"),
        **recipe["options"],
    )
