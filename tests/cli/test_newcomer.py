import signal
import subprocess
import sys
import time

import pytest
from support import run

from thiele.cli.writing import KINDS


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.sweep
def test_a_new_spec_runs_as_it_is(kind, tmp_path):
    (tmp_path / "book.csv").write_text("policy_id,duration_months\nA,0\nB,30\n")
    for command in (f"new {kind} -o a.contract", "check --update .", "portfolio a.contract book.csv -o out.csv"):
        done = run(*command.split(), cwd=tmp_path)
        assert (done.returncode, done.stderr) == (0, "")


def test_new_lists_the_kinds_and_never_overwrites(tmp_path):
    assert [line.split()[0] for line in run("new").stdout.splitlines()] == [*KINDS, "solvency2", "book"]
    (tmp_path / "mine").write_text("mine")
    assert run("new", "term", "-o", tmp_path / "mine").returncode == 2
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


def test_watch_follows_an_import_through_a_mistake(tmp_path):
    def await_report(words):
        deadline = time.monotonic() + 60
        while not (report.exists() and words in report.read_text()):
            assert time.monotonic() < deadline
            time.sleep(0.1)

    library, report = tmp_path / "library.contract", tmp_path / "a.html"
    library.write_text("let cover = 1_234")
    spec = 'import "library.contract"\nlife x aged 40\nbenefits {\nnow: cover at issue\n}\n'
    (tmp_path / "a.contract").write_text(spec + "basis b {\ninterest: 0\nmortality: sult\n}")
    command = [sys.executable, "-m", "thiele", "report", "a.contract", "--watch"]
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, cwd=tmp_path, **options) as watcher:
        try:
            await_report("1,234.00")
            library.write_text("let cover =")
            assert "a value is missing" in watcher.stderr.readline()
            library.write_text("let cover = 5_678")
            await_report("5,678.00")
        finally:
            watcher.send_signal(signal.SIGTERM)


@pytest.mark.parametrize(("typed", "offered"), [("thiele po", "portfolio"), ("thiele new uni", "unit_linked")])
def test_shell_completion(typed, offered):
    environment = {"_THIELE_COMPLETE": "complete_bash", "COMP_WORDS": typed, "COMP_CWORD": str(typed.count(" "))}
    assert offered in run(env=environment).stdout.split()
