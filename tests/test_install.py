"""Installed outside the checkout, the product does the same: the grammar and the templates travel with it."""

import shutil
import subprocess
import sys

import pytest
from support import ROOT, SPECS

pytestmark = pytest.mark.install


def test_from_a_wheel_and_from_a_git_url(tmp_path):
    def call(*command):
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout

    shutil.copytree(SPECS, tmp_path / "specs")
    call(sys.executable, "-m", "build", "--outdir", "dist", ROOT)  # by way of the source archive
    call(sys.executable, "-m", "venv", "env")
    for source in (next(tmp_path.glob("dist/*.whl")), f"git+{ROOT.as_uri()}"):
        call("env/bin/pip", "install", "--no-compile", "--constraint", ROOT / "constraints.txt", source)
        assert "3,261.09" in call("env/bin/thiele", "value", "specs/endowment.contract")
        assert "solve P" in call("env/bin/thiele", "new", "term")
        call("env/bin/thiele", "check", "specs/term.contract")
        call("env/bin/thiele", "report", "specs/endowment.contract", "-o", "report.html")
        assert "3,261.09" in (tmp_path / "report.html").read_text()
        (tmp_path / "report.html").unlink()
        call("env/bin/thiele", "report", "specs/year_end/year_end.book", "-o", "year_end.html")
        call("env/bin/pip", "uninstall", "--yes", "thiele")
