"""The package leaves the caller's process as it found it, and does not depend on how it is set."""

import ast
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import matplotlib.style
import pytest

import credmodels as cm
from credmodels.errors import silenced, warn
from credmodels.reporting.markup import figures


def test_only_the_command_line_changes_the_warning_filters():
    package = Path(cm.__file__).parent
    changers = {"catch_warnings", "simplefilter", "filterwarnings", "resetwarnings"}
    offenders = [
        path.name
        for path in package.rglob("*.py")
        if "cli" not in path.relative_to(package).parts
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.Attribute) and node.attr in changers
    ]
    assert offenders == []


def test_work_in_threads_leaves_the_warning_filters_alone(panel):
    def work(_):
        model = cm.PoissonGamma.from_formula("claims ~ age", panel, groups="policy")
        fit = model.fit(method="bfgs")
        return fit.bootstrap(1), fit.check(), cm.backtest([fit], folds=2)

    # Some libraries add a filter of their own when they are first imported.
    work(0)
    filters = list(warnings.filters)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(work, range(8)))
    assert warnings.filters == filters


def test_silence_holds_for_one_thread_and_for_the_named_categories():
    with silenced(cm.FitWarning), ThreadPoolExecutor(1) as pool:
        warn("This one is held back.", cm.FitWarning)
        with pytest.warns(cm.ReadWarning):
            warn("Another category.", cm.ReadWarning)
        with pytest.warns(cm.FitWarning):
            pool.submit(warn, "Another thread.", cm.FitWarning).result()


def test_the_reports_charts_are_the_same_in_any_style():
    def draw(ax):
        ax.plot([1, 2], [3, 5])
        return ax

    usual = figures(draw)
    with matplotlib.style.context(["dark_background", {"font.size": 30}]):
        assert figures(draw) == usual
        assert matplotlib.rcParams["font.size"] == 30
