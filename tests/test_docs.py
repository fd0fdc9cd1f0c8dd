"""The manual's examples run, and print what it shows. Run this file to renew that, and the plots.

A block's output is the ``text`` block after it. A picture is a file that the page's code saves.
"""

import contextlib
import io
import os
import re
import shlex
import shutil
import sys
import tempfile
import warnings
from pathlib import Path
from unittest import mock

import matplotlib.pyplot as plt
import pandas as pd
import pytest

import credmodels as cm
from credmodels.cli import main
from credmodels.distributions.mixing import LAWS
from credmodels.storage import safety

ROOT = Path(__file__).parent.parent
PATHS = {path.name: path for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}
PAGES = {name: path.read_text(encoding="utf-8") for name, path in PATHS.items()}
BLOCK = re.compile(r"^```(python|sh)\n(.*?)^```\n(\n```text\n.*?^```\n)?", re.DOTALL | re.MULTILINE)
NUMBER = re.compile(r"-?\d+(?:\.\d+)?(?:e[-+]\d+)?")


def rendered(page, folder):
    """The page with what its examples print now. Our warnings are errors."""
    names = {}

    def run(found):
        language, code, shown = found.groups()
        with contextlib.redirect_stdout(out := io.StringIO()):
            if language == "python":
                exec(code, names)
            for command in re.findall(r"^credmodels (.*)", code.replace("\\\n", ""), re.MULTILINE):
                assert main(shlex.split(command)) == 0
        text = "".join(line.rstrip() + "\n" for line in out.getvalue().splitlines())
        wanted = text and (language == "python" or shown)
        return f"```{language}\n{code}```\n" + (f"\n```text\n{text}```\n" if wanted else "")

    # One page adds a mixing law.
    with contextlib.chdir(folder), mock.patch.dict(LAWS), warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        warnings.simplefilter("error", RuntimeWarning)
        with pd.option_context("display.width", 100, "display.max_columns", 20):
            page = BLOCK.sub(run, page)
    plt.close("all")
    return page


def lacks_its_data(page):
    """Whether the page's examples read the real portfolios, and nothing says where those are."""
    variable = "CREDMODELS_REFERENCE_DATA"
    return f'os.environ["{variable}"]' in page and not os.environ.get(variable)


def pictures(page):
    return re.findall(r"img/([\w-]+\.png)", page)


@pytest.mark.parametrize("name", [name for name, page in PAGES.items() if BLOCK.search(page)])
def test_examples_print_what_is_shown(name, tmp_path):
    if lacks_its_data(PAGES[name]):
        pytest.skip("CREDMODELS_REFERENCE_DATA does not name the folder of real portfolios")
    shown, found = PAGES[name], rendered(PAGES[name], tmp_path)
    assert NUMBER.sub("0", found).split() == NUMBER.sub("0", shown).split()
    for new, old in zip(NUMBER.findall(found), NUMBER.findall(shown), strict=True):
        # Another machine may round the last digit the other way.
        unit = 10.0 ** -len(old.partition(".")[2]) * ("." in old)
        assert float(new) == pytest.approx(float(old), rel=1e-3, abs=1.01 * unit)
    for each in pictures(shown):
        assert (tmp_path / each).exists() and (ROOT / "docs" / "img" / each).exists()


def test_the_reference_names_every_export():
    reference = "".join(page for name, page in PAGES.items() if name.startswith("api"))
    assert [name for name in cm.__all__ if not re.search(rf"[.`]{name}\b", reference)] == [
        "__version__"
    ]


def test_the_safe_list_is_documented():
    assert all(
        f"`{name}`" in PAGES["saving.md"]
        for name in safety.TRANSFORMS | safety.NUMPY | safety.METHODS
    )


if __name__ == "__main__":
    for name in sys.argv[1:] or [name for name in PAGES if not lacks_its_data(PAGES[name])]:
        with tempfile.TemporaryDirectory() as folder:
            PATHS[name].write_text(rendered(PAGES[name], folder), encoding="utf-8")
            for each in pictures(PAGES[name]):
                shutil.copy(Path(folder, each), ROOT / "docs" / "img")
