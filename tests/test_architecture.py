"""Imports run one way, and the upper layers know a fit only through its contract."""

import ast
import collections
import doctest
import graphlib
import importlib
import inspect
import pkgutil
from pathlib import Path

import cases
import pytest

import credmodels as cm
from credmodels.estimation.model import Model
from credmodels.estimation.pricer import Pricer
from credmodels.estimation.results import Results

PACKAGE = Path(cm.__file__).parent
TREES = {
    path.relative_to(PACKAGE).with_suffix("").parts: ast.parse(path.read_text(encoding="utf-8"))
    for path in PACKAGE.rglob("*.py")
}
UPPER = ("comparison", "pricing", "tariff", "plots", "reporting", "cli")
MODELS = sorted({case.model for case in cases.ALL}, key=str)
LAYERS = [
    "_version _types _text _optional _cached _compatibility errors",
    "_drawing",
    "structure",
    "distributions conjugate limited_fluctuation",
    "data",
    "storage",
    "estimation",
    "models",
    "credibility",
    "comparison pricing files datasets",
    "tariff",
    "plots",
    "reporting",
    "cli",
    "__init__ __main__",
]


def imports(parts, types=True):
    """The modules that one imports, with or without those that only its annotations name."""
    for node in ast.walk(TREES[parts]) if types else TREES[parts].body:
        if isinstance(node, ast.ImportFrom) and node.module.split(".")[0] == "credmodels":
            module = tuple(node.module.split(".")[1:])
            for name in node.names:
                inside = (*module, name.name)
                yield inside if inside in TREES or not module else module


def test_imports_run_one_way():
    rank = {name: place for place, names in enumerate(LAYERS) for name in names.split()}
    for parts in TREES:
        for target in imports(parts):
            assert target[0] == parts[0] or rank[target[0]] < rank[parts[0]], (parts, target)
    graphlib.TopologicalSorter(
        {parts: list(imports(parts, types=False)) for parts in TREES}
    ).prepare()


@pytest.mark.parametrize("parts", [each for each in TREES if each[0] in UPPER], ids=".".join)
def test_the_upper_layers_use_the_contract_alone(parts):
    names = vars(importlib.import_module(".".join(["credmodels", *parts])))
    for node in ast.walk(TREES[parts]):
        if isinstance(node, ast.Attribute) and node.attr[0] == "_" and node.attr[-1] != "_":
            assert ast.unparse(node.value) == "self", ast.unparse(node)
        if isinstance(node, ast.Call) and ast.unparse(node.func) in ("getattr", "hasattr"):
            assert not ast.unparse(node.args[1]).startswith("'_"), ast.unparse(node)
        if isinstance(node, ast.Call) and ast.unparse(node.func) in ("isinstance", "issubclass"):
            for each in ast.walk(node.args[1]):
                tested = names.get(getattr(each, "id", None))
                ours = inspect.isclass(tested) and issubclass(tested, Model | Pricer)
                assert not ours or tested in (Model, Pricer, Results), ast.unparse(node)


def test_no_folder_is_crowded():
    folders = collections.Counter(parts[:-1] for parts in TREES if not parts[-1].startswith("__"))
    assert max(folders.values()) <= 12, folders.most_common(1)


def test_the_contract_is_abstract():
    assert {"predict", "premiums", "_unit_price"} <= Results.__abstractmethods__


@pytest.mark.parametrize("model", MODELS, ids=lambda each: each.__name__)
def test_help_gives_the_arguments_the_equation_a_source_and_an_example(model):
    text, offered = inspect.getdoc(model), inspect.signature(model.from_formula).parameters
    assert all(
        f"\n{each}\n---" in text for each in ("Parameters", "Notes", "References", "Examples")
    )
    takes = set(inspect.signature(model).parameters) - set(getattr(model, "_refuses", ()))
    takes -= set() if getattr(getattr(model, "_law", None), "varies", True) else {"heterogeneity"}
    assert all(f"\n{name} : " in text for name in takes)
    assert takes - {"endog", "exog"} == set(offered) - {
        "formula",
        "data",
        "subset",
        "eval_env",
        "options",
    }


@pytest.mark.filterwarnings("ignore::credmodels.BoundaryWarning")
def test_the_examples_in_docstrings_hold():
    names = [each.name for each in pkgutil.walk_packages(cm.__path__, "credmodels.")]
    modules = [importlib.import_module(name) for name in names if "__main__" not in name]
    failed, tried = map(sum, zip(*map(doctest.testmod, modules), strict=True))
    assert not failed and tried > 3 * len(MODELS)


def test_a_method_in_the_place_of_starting_values_is_told_what_to_write():
    with pytest.raises(TypeError, match=r"Write fit\(method='moments'\)"):
        cm.PoissonGamma.from_table([90, 8, 2]).fit("moments")
