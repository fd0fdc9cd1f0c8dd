"""Every Python example and ``credmodels`` command in the README and the manual runs."""

import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

import credmodels as cm
from credmodels.storage import safety

ROOT = Path(__file__).parent.parent
PAGES = {
    path.name: path.read_text(encoding="utf-8")
    for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
}


def script(page):
    lines = []
    for language, code in re.findall(r"^```(\w+)\n(.*?)^```", page, re.DOTALL | re.MULTILINE):
        if language == "python":
            lines.append(code)
        for command in re.findall(r"^credmodels (.*)", code.replace("\\\n", ""), re.MULTILINE):
            lines.append(
                f"from credmodels.cli import main; assert main({shlex.split(command)}) == 0"
            )
    return "\n".join(lines)


@pytest.mark.parametrize("name", [name for name, page in PAGES.items() if script(page)])
def test_examples_run_without_our_warnings(name, tmp_path):
    (tmp_path / "example.py").write_text(script(PAGES[name]), encoding="utf-8")
    command = [
        sys.executable,
        "-W",
        "error::UserWarning",
        "-W",
        "error::RuntimeWarning",
        "example.py",
    ]
    environment = os.environ | {"MPLBACKEND": "Agg", "PYTHONUTF8": "1"}
    done = subprocess.run(
        command, cwd=tmp_path, env=environment, capture_output=True, encoding="utf-8"
    )
    assert done.returncode == 0, done.stderr


def test_the_reference_names_every_export():
    assert [name for name in cm.__all__ if not re.search(rf"[.`]{name}\b", PAGES["api.md"])] == [
        "__version__"
    ]


def test_the_safe_list_is_documented():
    assert all(f"`{name}`" in PAGES["saving.md"] for name in safety.TRANSFORMS | safety.NUMPY)
