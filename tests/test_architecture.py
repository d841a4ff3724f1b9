"""The recipes in docs/architecture.md work as they are written, and the files that the page names exist."""

import json
import math
import os
import re
import shutil
import subprocess
import sys

import pytest
from support import ROOT

PAGE = (ROOT / "docs" / "architecture.md").read_text()
SPEC = """
input first = 100
life x aged 40
term 2 years
benefits { gift: first * log10(1_000) at first anniversary }
basis b {
  interest: force 0.05
  mortality: force 0.02
}
"""
SCRIPT = """
import json, polars, thiele
spec = thiele.load("a.contract")
book = spec.portfolio(polars.DataFrame({"first": [100, 200]}))
print(json.dumps([spec.eval("epv(gift)"), spec.eval("relative_sd(gift)"), book.totals["epv_gift"]]))
"""


def apply_recipes(root):
    for name, block in re.findall(r"^```diff (\S+)\n(.*?)^```$", PAGE, re.MULTILINE | re.DOTALL):
        text = (root / name).read_text()
        for hunk in block.split("\n\n"):
            old, new = ("".join(f"{line[1:]}\n" for line in hunk.splitlines() if line[0] != sign) for sign in "+-")
            assert text.count(old) == 1, f"{name} no longer has {old}"
            text = text.replace(old, new)
        (root / name).write_text(text)


def test_a_new_function_result_and_timing(tmp_path):
    for folder in ("src", "grammar"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    apply_recipes(tmp_path)
    (tmp_path / "a.contract").write_text(SPEC)
    environment = os.environ | {"PYTHONPATH": str(tmp_path / "src"), "THIELE_KERNELS": "always"}
    printed = subprocess.check_output([sys.executable, "-c", SCRIPT], cwd=tmp_path, env=environment)
    value, survives = 300 * math.exp(-0.07), math.exp(-0.02)
    assert json.loads(printed) == pytest.approx([value, math.sqrt((1 - survives) / survives), 3 * value])


def test_the_files_that_it_names():
    names = set(re.findall(r"`([\w./]+\.(?:py|lark|json|toml))`", PAGE))
    assert len(names) > 20
    assert [name for name in names if not (ROOT / name).exists() and not (ROOT / "src/thiele" / name).exists()] == []
