"""The public API is pinned. Run this file to pin additions."""

import inspect
import subprocess
import sys
from pathlib import Path

import cases

import credmodels as cm

PINNED = Path(__file__).with_name("public_api.txt")
#: The cases whose results, and what those return, are listed.
_FITTED = """BuhlmannStraub ExponentialGamma Hachemeister MultiplicativeCredibility Poisson
    PoissonGamma RecursiveCredibility Tweedie"""


def describe(name, value):
    if not (callable(value) and inspect.isroutine(value)):
        return name
    parameters = [
        each.replace(annotation=each.empty) for each in inspect.signature(value).parameters.values()
    ]
    return f"{name}{inspect.Signature([each for each in parameters if each.name != 'self'])}"


def members(owner):
    """An object's own public attributes, by the class of ours that defines them."""
    for name in dir(owner):
        home = next(each for each in owner.__mro__ if name in vars(each))
        if (name == "__init__" or name[0] != "_") and home.__module__.startswith("credmodels"):
            yield name, getattr(owner, name)


def public():
    """Each public name, with its object."""
    fits = {case.name: case.fitted for case in cases.PANELS if case.name in _FITTED.split()}
    counts, amounts = fits["PoissonGamma"], fits["ExponentialGamma"]
    returned = [
        *(fits["MultiplicativeCredibility"], fits["Tweedie"], fits["Tweedie"].get_distribution()),
        *(fits[name] for name in ("BuhlmannStraub", "Hachemeister", "RecursiveCredibility")),
        *(counts, counts.get_distribution(), counts.get_prediction(), counts.gof()),
        *(amounts, amounts.get_distribution(), cm.RecursiveCredibility.from_params(0, 1, 1, 1)),
        cm.lr_test(fits["Poisson"], counts),
    ]
    found = {type(each).__name__: type(each) for each in returned}
    internal = {
        f"{name}.__init__"
        for name in found
        if name.endswith(("Results", "Distribution", "Prediction"))
    }
    for name, value in (found | {name: getattr(cm, name) for name in cm.__all__}).items():
        yield name, value
        inside = (
            [(each, getattr(value, each)) for each in value.__all__]
            if inspect.ismodule(value)
            else []
        )
        for member, item in members(value) if inspect.isclass(value) else inside:
            if f"{name}.{member}" not in internal:
                yield f"{name}.{member}", item


def listing():
    return sorted(describe(name, value) for name, value in public())


def test_the_public_api_is_as_pinned():
    assert listing() == PINNED.read_text().splitlines()


def test_public_names_have_docstrings():
    items = [
        (name, value) for name, value in public() if callable(value) or isinstance(value, property)
    ]
    assert [
        name for name, value in items if not name.endswith("__init__") and not inspect.getdoc(value)
    ] == []


def test_importing_loads_no_optional_extra():
    code = "import sys, credmodels; sys.exit(bool({'matplotlib', 'openpyxl'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


if __name__ == "__main__":
    PINNED.write_text("\n".join(listing()) + "\n")
