"""The versioned envelope around saved state, and its files."""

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

VERSION = 4
MAX_BYTES = 2**31
_T = TypeVar("_T")


def wrap(content: State) -> State:
    """Mark state with its format and version."""
    return {"format": "credmodels", "version": VERSION, "written_by": __version__, **content}


def unwrap(document: Any) -> State:
    """A document in today's format, from one of any released version."""
    for version in range(_version(document), VERSION):
        STEPS[version](document)
        document["version"] = version + 1
    return document


def _version(document: Any) -> int:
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


def is_pickle(path: str | os.PathLike[str]) -> bool:
    return Path(path).suffix.lower() in (".pkl", ".pickle")


def write_bytes(content: bytes, target: Any) -> None:
    """Write a file whole or not at all."""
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
    """A file to write, which takes the target's place only when it is complete."""
    path = target.resolve()
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {target}: its folder does not exist.")
    with tempfile.TemporaryDirectory(dir=path.parent, prefix=".credmodels-") as folder:
        yield (draft := Path(folder, path.name))
        if path.exists():
            draft.chmod(path.stat().st_mode)
        os.replace(draft, path)


def write_json(documents: list[State], path: str | os.PathLike[str]) -> None:
    """One model, or a frequency and a severity as the two ``parts`` of a document."""
    trees = [_tree(each) for each in documents]
    text = json.dumps(wrap({"parts": trees}) if len(trees) > 1 else trees[0], allow_nan=False)
    write_bytes(text.encode() + b"\n", path)


def _tree(document: State) -> State:
    tree, layout = encode(document), document["model"]["layout"]
    for risks, encoded in zip(document["risks"] or (), tree["risks"] or (), strict=True):
        encoded["labels"]["levels"] = [
            _labels(*each)
            for each in zip(risks["labels"]["levels"], encoded["labels"]["levels"], strict=True)
        ]
    for factor, encoded in zip(_factors(layout), _factors(tree["model"]["layout"]), strict=True):
        encoded["levels"] = _labels(factor["levels"], encoded["levels"])
        for each in encoded["schema"].values():
            each["labels"] = None if is_external(each["labels"]) else each["labels"]
    return tree | {"sha256": _digest(tree)}


def _factors(layout: State) -> list[State]:
    return [each for coding in (layout, *layout["sides"].values()) for each in coding["factors"]]


def _labels(labels: Any, encoded: Any) -> Any:
    """Labels of a type that JSON cannot hold are saved as their text, which still matches them."""
    if not isinstance(encoded, list) or not any(is_external(e) for e in encoded if type(e) is dict):
        return encoded
    texts = [spell(each) for each in labels]
    if len(set(texts)) < len(set(labels)) or any(" object at 0x" in each for each in texts):
        raise FormatError(
            f"Labels such as {labels[0]!r} have no text that tells them apart, so a file cannot "
            "hold them. Fit with text or numbers as labels, or save a pickle."
        )
    return texts


def _digest(tree: State) -> str:
    """Damage can leave valid JSON with a wrong number in it, so the content carries its hash."""
    content = [tree[name] for name in ("model", "fit", "risks")]
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def read(
    path: str | os.PathLike[str], restore: Callable[[State], _T], scope: Mapping[str, Any] | None
) -> list[_T]:
    """Open a JSON document. With ``scope``, its formula is trusted and may use those names."""
    if Path(path).stat().st_size > MAX_BYTES:
        raise FormatError(f"{path} is larger than the limit of {MAX_BYTES // 2**30} GB.")
    content = Path(path).read_bytes()
    if content[:1] == b"\x80":
        raise FormatError(
            f"{path} is a pickle, which can run code. If you trust it, use pickle.load."
        )
    try:
        _version(tree := json.loads(content))
        whole, found = json.loads(content, object_hook=decode), []
        trees, documents = (each.get("parts", [each]) for each in (tree, whole))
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
            found.append(restore(document))
        return found
    except FormatError:
        raise
    except json.JSONDecodeError as error:
        raise FormatError(f"{path} is truncated, or is not JSON: {error}.") from None
    except (
        ValueError,
        TypeError,
        LookupError,
        AttributeError,
        ArithmeticError,
        SyntaxError,
        RecursionError,
    ) as error:
        raise FormatError(f"{path} is damaged: {type(error).__name__}: {error}") from error


def _admit(factor: State, scope: Mapping[str, Any] | None) -> None:
    """Check a stored expression, or else find the caller's objects that it uses."""
    code, namespace = factor["code"], factor["namespace"]
    external = [name for name, value in namespace.items() if is_external(value)]
    if scope is not None:
        for name in external:
            if name not in scope:
                raise FormatError(f"The saved formula uses {name!r}. Define it before loading.")
            namespace[name] = scope[name]
    elif factor["columns"] != [code]:
        found = external[0] if external else objection(factor)
        if found:
            raise FormatError(
                f"The saved formula's term {code} uses {found}, which is not a column, a literal, "
                "an operator or a listed transform of bounded size. If you trust the file, load "
                "it with trust=True."
            )
