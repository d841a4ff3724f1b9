"""Every example in the manual runs, page by page, in a folder that has a copy of specs/.

A `contract NAME` or `csv NAME` block is saved under that name. A spec must give no warning, and its `expect` lines must
hold. A `contract fragment` must parse. A `console` or `pycon` block must print what it shows. There, `...` stands for
any text and `[exit N]` for the status. A number at full precision may differ in its last digits, as between machines.
"""

import doctest
import math
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from support import ROOT, SPECS

from thiele.errors import Source
from thiele.regression.runner import check_spec
from thiele.syntax.parser import parse_file

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
LOOSE = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
FULL_PRECISION = re.compile(r"-?\d+\.\d+(?:e[-+]\d+)?")


def page_name(page):
    return page.relative_to(ROOT).with_suffix("").as_posix().removeprefix("docs/")


def matches(wanted, got):
    """Whether the output is as shown, once each number that differs only by rounding error is taken as it is shown."""
    shown = FULL_PRECISION.findall(wanted)

    def as_shown(number):
        near = [each for each in shown if math.isclose(float(each), float(number[0]), rel_tol=1e-11)]
        return near[0] if near and number[0] not in near else number[0]

    check = doctest.OutputChecker().check_output
    return check(wanted, got, LOOSE) or check(wanted, FULL_PRECISION.sub(as_shown, got), LOOSE)


def test_only_rounding_error_is_forgiven():
    assert matches("3261.0918593164397\n100.0\n", "3261.09185931644\n99.99999999999999\n")
    assert not matches("3261.0918593164397\n", "3261.0918693164397\n")
    assert not matches("P 3,261.09\n", "P 3,261.10\n")


def run_console(block):
    environment = {key: value for key, value in os.environ.items() if key != "GITHUB_ACTIONS"}
    environment["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    for command, wanted in re.findall(r"^\$ (.*)\n((?:(?!\$ ).*\n)*)", block, re.MULTILINE):
        options = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True, "env": environment}
        done = subprocess.run(command, shell=True, check=False, **options)
        got = done.stdout + (f"[exit {done.returncode}]\n" if done.returncode else "")
        assert matches(wanted, got), f"$ {command}\n{got}"
        assert bool(done.returncode) == ("[exit" in wanted), f"$ {command}\n{got}"


@pytest.mark.parametrize("page", PAGES, ids=page_name)
def test_examples(page, tmp_path, monkeypatch):
    shutil.copytree(SPECS, tmp_path / "specs")
    monkeypatch.chdir(tmp_path)
    for kind, name, block in re.findall(r"^```(\w*) ?(\S*)\n(.*?)^```$", page.read_text(), re.MULTILINE | re.DOTALL):
        if name == "fragment":
            assert parse_file(Source(page.name, block)).statements
        elif name and kind != "diff":  # test_architecture.py applies those.
            Path(name).write_text(block)
        if kind == "contract" and name != "fragment":
            checked = check_spec(Path(name), {})
            told = map(str, checked.errors + checked.failures + checked.warnings)
            assert [found for found in told if "has nothing to check" not in found] == []
        elif kind == "console":
            run_console(block)
        elif kind == "pycon":
            example = doctest.DocTestParser().get_doctest(block, {}, page.name, None, 0)
            assert doctest.DocTestRunner(optionflags=LOOSE).run(example).failed == 0


@pytest.mark.parametrize("page", PAGES, ids=page_name)
def test_links(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]
