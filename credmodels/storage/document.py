"""The versioned envelope around saved state, and the reading and writing of its files.

A *document* is a model's state, marked with the format's name and version. A *tree* is a document
as JSON holds it, after `encode` and before `decode`. A file holds one document, or a frequency
and a severity as the two ``parts`` of one.
"""

import hashlib
import json
import os
import tempfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

from credmodels._types import State
from credmodels._version import __version__
from credmodels.data.values.labels import spell
from credmodels.errors import FormatError
from credmodels.storage.codec import decode, encode, is_external
from credmodels.storage.migration import STEPS
from credmodels.storage.safety import objection

#: The version of the format that this release writes.
VERSION = 5
#: A larger file is refused before it is read.
MAX_BYTES = 2**31
#: A pickle of protocol 2 or later starts with this byte.
_PICKLE_START = b"\x80"
#: What decoding or restoring may raise when a file's content is not what it should be.
SIGNS_OF_DAMAGE = (
    ValueError,
    TypeError,
    LookupError,
    AttributeError,
    ArithmeticError,
    SyntaxError,
    RecursionError,
)
_Restored = TypeVar("_Restored")


# The envelope.


def wrap(content: State) -> State:
    """Mark state with its format and version."""
    return {"format": "credmodels", "version": VERSION, "written_by": __version__, **content}


def unwrap(document: Any) -> State:
    """Bring a document of any released version up to today's format, in place, and return it."""
    for version in range(_checked_version(document), VERSION):
        STEPS[version](document)
        document["version"] = version + 1
    return document


def _checked_version(document: object) -> int:
    """Return a document's version, and refuse anything that this release cannot read."""
    if isinstance(document, dict) and document.get("format") == "credmodels tariff":
        raise FormatError("This is a tariff, and not a model. Open it with Tariff.read.")
    if not isinstance(document, dict) or document.get("format") != "credmodels":
        raise FormatError("This is not a model saved by credmodels.")
    version = document.get("version")
    if type(version) is not int or version < 1:
        raise FormatError(f"The saved model is damaged: its format version is {version!r}.")
    if version > VERSION:
        raise FormatError(
            f"The model was saved in format version {version} by a newer credmodels, and this "
            f"release reads up to version {VERSION}. Upgrade credmodels."
        )
    return version


def _digest(tree: State) -> str:
    """Return the hash that a tree carries, as damage can leave valid JSON with a wrong number."""
    content = [tree[name] for name in ("model", "fit", "risks")]
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def _factors(layout: State) -> list[State]:
    """Return the saved expressions of all of a layout's formulas, without the response.

    A shrunk term's own code is never evaluated, so its parts stand for it.
    """
    factors = []
    for factor in layout["factors"]:
        factors += [part["factor"] for part in factor["parts"]] if "parts" in factor else [factor]
    for side in layout["sides"].values():
        factors += side["factors"]
    return factors


# Writing.


def is_pickle(path: str | os.PathLike[str]) -> bool:
    """Tell whether a file's name asks for a pickle."""
    return Path(path).suffix.lower() in (".pkl", ".pickle")


def write_bytes(content: bytes, target: Any) -> None:
    """Write a file whole or not at all. ``target`` is a path, or a file that is already open."""
    if hasattr(target, "write"):
        target.write(content)
        return
    path = Path(target)
    if path.exists() and not path.is_file():
        # A device or pipe cannot be replaced; a folder fails here with the usual error.
        path.write_bytes(content)
        return
    with drafted(path) as draft:
        draft.write_bytes(content)


@contextmanager
def drafted(target: Path) -> Iterator[Path]:
    """Yield the path of a draft, which takes the target's place only when it is complete."""
    path = target.resolve()
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {target}: its folder does not exist.")
    with tempfile.TemporaryDirectory(dir=path.parent, prefix=".credmodels-") as folder:
        draft = Path(folder, path.name)
        yield draft
        if path.exists():
            draft.chmod(path.stat().st_mode)
        os.replace(draft, path)


def write_json(documents: list[State], path: str | os.PathLike[str]) -> None:
    """Write one model, or a frequency and a severity as the two ``parts`` of a document."""
    trees = [_as_tree(document) for document in documents]
    if len(trees) > 1:
        whole = wrap({"parts": trees})
    else:
        whole = trees[0]
    text = json.dumps(whole, allow_nan=False)
    write_bytes(text.encode() + b"\n", path)


def _as_tree(document: State) -> State:
    """Encode a document, repair the labels that JSON cannot hold, and add the hash."""
    tree = encode(document)

    for risks, encoded_risks in zip(document["risks"] or (), tree["risks"] or (), strict=True):
        levels = zip(risks["labels"]["levels"], encoded_risks["labels"]["levels"], strict=True)
        encoded_risks["labels"]["levels"] = [
            _savable_labels(labels, encoded_labels) for labels, encoded_labels in levels
        ]

    factors = _factors(document["model"]["layout"])
    encoded_factors = _factors(tree["model"]["layout"])
    for factor, encoded_factor in zip(factors, encoded_factors, strict=True):
        encoded_factor["levels"] = _savable_labels(factor["levels"], encoded_factor["levels"])
        for column_type in encoded_factor["schema"].values():
            if is_external(column_type["labels"]):
                column_type["labels"] = None
    return tree | {"sha256": _digest(tree)}


def _savable_labels(labels: Any, encoded: Any) -> Any:
    """Return the ``encoded`` labels or, if JSON cannot hold their type, the labels' text.

    The text of such a label still matches the label when it comes up in new data.
    """
    if not isinstance(encoded, list):
        return encoded
    if not any(is_external(label) for label in encoded if type(label) is dict):
        return encoded
    texts = [spell(label) for label in labels]
    texts_collide = len(set(texts)) < len(set(labels))
    if texts_collide or any(" object at 0x" in text for text in texts):
        raise FormatError(
            f"Labels such as {labels[0]!r} have no text that tells them apart, so a file cannot "
            "hold them. Fit with text or numbers as labels, or save a pickle."
        )
    return texts


# Reading.


def read(
    path: str | os.PathLike[str],
    restore: Callable[[State], _Restored],
    scope: Mapping[str, Any] | None,
) -> list[_Restored]:
    """Open a JSON file, and return ``restore`` of each of its one or two documents.

    If ``scope`` is None, the file is not trusted: its formulas must pass the checks of `safety`,
    and its hash must be right. Otherwise it is trusted, and its formulas may use the caller's
    objects in ``scope``.
    """
    if Path(path).stat().st_size > MAX_BYTES:
        raise FormatError(f"{path} is larger than the limit of {MAX_BYTES // 2**30} GB.")
    content = Path(path).read_bytes()
    if content.startswith(_PICKLE_START):
        raise FormatError(
            f"{path} is a pickle, which can run code. If you trust it, use pickle.load."
        )
    try:
        return [restore(document) for document in _checked_documents(content, path, scope)]
    except FormatError:
        raise
    except json.JSONDecodeError as error:
        raise FormatError(f"{path} is truncated, or is not JSON: {error}.") from None
    except SIGNS_OF_DAMAGE as error:
        raise FormatError(f"{path} is damaged: {type(error).__name__}: {error}") from error


def _checked_documents(
    content: bytes, path: str | os.PathLike[str], scope: Mapping[str, Any] | None
) -> Iterator[State]:
    """Yield each of a file's documents in today's format, once it has passed its checks."""
    # The content is parsed twice, because the hash is that of the tree before it is decoded.
    whole_tree = json.loads(content)
    _checked_version(whole_tree)
    whole_document = json.loads(content, object_hook=decode)
    trees = whole_tree.get("parts", [whole_tree])
    documents = whole_document.get("parts", [whole_document])
    if len(trees) not in (1, 2):
        raise ValueError("it must have one part or two")

    for tree, document in zip(trees, map(unwrap, documents), strict=True):
        layout = document["model"]["layout"]
        for factor in [layout["response"], *_factors(layout)]:
            _admit(factor, scope)
        if scope is None and tree["sha256"] != _digest(tree):
            raise FormatError(
                f"{path} is damaged, or was changed after it was saved. If you changed it on "
                "purpose, load it with trust=True."
            )
        yield document


def _admit(factor: State, scope: Mapping[str, Any] | None) -> None:
    """Check an untrusted expression, or give a trusted one the caller's objects that it uses."""
    code = factor["code"]
    namespace = factor["namespace"]
    external_names = [name for name, value in namespace.items() if is_external(value)]
    if scope is not None:
        for name in external_names:
            if name not in scope:
                raise FormatError(f"The saved formula uses {name!r}. Define it before loading.")
            namespace[name] = scope[name]
        return

    if factor["columns"] == [code]:
        # A bare column is looked up by its name, and never evaluated.
        return
    forbidden = external_names[0] if external_names else objection(factor)
    # A name may be empty, so only None means that nothing is forbidden.
    if forbidden is not None:
        raise FormatError(
            f"The saved formula's term {code} uses {forbidden}, which is not a column, a literal, "
            "an operator or a listed transform of bounded size. If you trust the file, load "
            "it with trust=True."
        )
