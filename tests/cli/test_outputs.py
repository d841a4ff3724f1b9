"""No command loses a user's file, crashes on a bad stream, or passes control characters on."""

import json
import os
import re
import resource
import shutil
import signal
import subprocess
import sys

import pytest
from support import ROOT, run

from thiele import cli

SPEC = """contract "Cover"
import "library.txt"
input sum = 1_000
input rating = "+2" in "-1", "+2", "=A1", "@home"
life x aged 0
term 1 year
benefits {
  claim: sum * (if rating == "+2" then 2 else 1) on death at end of year
}
basis own {
  interest: 0%
  mortality: deaths
}
expect epv(claim) = 200
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    texts = {
        "a.contract": SPEC,
        "b.contract": SPEC,
        "library.txt": 'table deaths from "q.csv"\n',
        "q.csv": "x,qx\n0,0.1\n",
        "policies.csv": "policy_id,sum\n1,10\n",
        "firm.html": '{% extends "report.html" %}{% block footer %}{% include "site/index.html" %}{% endblock %}',
        "site/index.html": "Our footer",
    }
    (tmp_path / "site").mkdir()
    for name, text in texts.items():
        (tmp_path / name).write_text(text)
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def thiele(monkeypatch, capsys):
    """The command, run in this process."""
    monkeypatch.delenv("GITHUB_ACTIONS", raising=False)
    monkeypatch.setattr(sys, "unraisablehook", sys.unraisablehook)
    monkeypatch.setattr(signal, "signal", lambda *_: None)

    def command(*arguments):
        monkeypatch.setattr(sys, "argv", ["thiele", *arguments])
        with pytest.raises(SystemExit) as leaving:
            cli.run()
        return subprocess.CompletedProcess(arguments, leaving.value.code or 0, *capsys.readouterr())

    return command


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.mark.parametrize(
    "command",
    [
        "check --junit a.contract b.contract",
        "check --junit A.CONTRACT b.contract",
        "check --junit a.baseline a.contract",
        "check --junit q.csv .",
        "check --junit library.txt b.contract",
        "check --junit link.html a.contract",
        "report a.contract -o b.contract",
        "report a.contract -o link.html",
        "report a.contract -o library.txt",
        "report a.contract --template firm.html -o firm.html",
        "report a.contract --template firm.html -o site/index.html",
        "grid a.contract sum --over sum=1 -o q.csv",
        "portfolio a.contract policies.csv -o policies.csv",
        "portfolio a.contract policies.csv -o out.csv --cashflows q.csv",
        "portfolio a.contract policies.csv -o out.csv --report b.contract",
        "portfolio a.contract policies.csv -o out.csv --report a.baseline",
        "portfolio a.contract policies.csv -o out.csv --report out.pdf",
        "portfolio a.contract . -o out.parquet",
        "new term -o a.contract",
    ],
)
def test_an_output_that_would_lose_a_file_is_refused(command, folder, thiele):
    assert thiele("check", "--update", "a.contract").returncode == 0
    (folder / "link.html").symlink_to("b.contract")
    before = contents(folder)
    done = thiele(*command.split())
    assert (done.returncode, contents(folder)) == (2, before)
    assert re.search("it names a|one of the files|cannot be written as|inside the folder|already exists", done.stderr)


def test_a_folders_index_does_not_replace_what_its_template_includes(folder, thiele):
    assert thiele("report", ".", "--template", "firm.html", "-o", "site").returncode == 2
    assert (folder / "site/index.html").read_text() == "Our footer"


def test_a_baseline_that_links_to_a_table_is_not_updated(folder, thiele):
    (folder / "a.baseline").symlink_to("q.csv")
    assert thiele("check", "--update", "a.contract").returncode == 2
    assert (folder / "q.csv").read_text() == "x,qx\n0,0.1\n"


def test_an_earlier_output_is_replaced(folder, thiele):
    (folder / "out.xml").write_text("earlier")
    assert thiele("check", "--junit", "out.xml", ".").returncode == 0
    assert (folder / "out.xml").read_text().startswith("<testsuites")


def test_a_grid_of_texts_like_formulas_reads_back(folder, thiele):
    thiele("grid", "a.contract", "epv(claim)", "--over", "rating=-1,+2,=A1,@home", "-o", "rates.csv")
    assert "'=A1" in (folder / "rates.csv").read_text()
    (folder / "c.contract").write_text('table rates from "rates.csv"')
    done = thiele("eval", "c.contract", 'rates("+2")', 'rates("-1")', 'rates("=A1")', 'rates("@home")')
    assert list(map(float, done.stdout.split())) == pytest.approx([200, 100, 100, 100]), done.stderr


@pytest.mark.parametrize(
    "command",
    [
        "check .",
        "fmt --check .",
        "value \x1b[2J.contract",
        "value a.contract \x1b[2J",
        "value a.contract --set rating=\x1b[2J",
        "table odd.csv",
        "portfolio a.contract odd.csv -o out.csv --by name",
        "portfolio a.contract policies.csv -o \x1b[2J.csv",
    ],
)
def test_control_characters_are_spelt_out(command, folder, thiele):
    (folder / "c\x1b[2J\r.contract").write_text(SPEC + "\n\n")
    (folder / "odd.csv").write_text("name,sum\n\x1b[2J\x9b,1\n")
    done = thiele(*command.split())
    assert "\\x1b[2J" in done.stdout + done.stderr
    assert not re.search("[\x1b\r\x9b]", done.stdout + done.stderr)


def test_only_our_own_commands_reach_githubs_log(folder, thiele, monkeypatch):
    monkeypatch.setenv("GITHUB_ACTIONS", "true")
    names = ["::notice::a.contract", "c\n::notice::.contract", "d ##[group].contract"]
    for name in names:
        (folder / name).write_text("life")
    done = thiele("check", ".")
    lines = (done.stdout + done.stderr).splitlines()
    obeyed = [line for line in lines if line.lstrip().startswith("::") or "##[" in line]
    assert [line.startswith("::error file=") for line in obeyed] == [True] * 3
    assert {spec["path"] for spec in json.loads(thiele("check", ".", "--json").stdout)} > set(names)


@pytest.mark.parametrize("command", ["--help", "value --help", "table --help"])
def test_help_shows_no_value_for_a_flag(command, thiele):
    shown = thiele(*command.split()).stdout
    assert ("Show this message" in shown, "bool" in shown) == (True, False)


def with_streams(arguments, **streams):
    streams = {"stderr": subprocess.PIPE} | streams
    return subprocess.run([sys.executable, "-m", "thiele", *arguments.split()], text=True, **streams)


def test_a_closed_pipe_changes_neither_the_status_nor_the_files(folder):
    reader, writer = os.pipe()
    os.close(reader)
    done = with_streams("check . --junit out.xml", stdout=writer)
    assert (done.returncode, done.stderr, (folder / "out.xml").exists()) == (0, "", True)
    assert with_streams("value missing.contract", stdout=writer, stderr=writer).returncode == 2
    os.close(writer)


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="it needs a device that is always full")
def test_a_full_disk_under_standard_output(folder):
    with open("/dev/full", "w") as full:
        done = with_streams("eval a.contract sum", stdout=full)
    assert (done.returncode, done.stderr.splitlines()[1:]) == (2, ["  free some space, or write to another disk"])


@pytest.mark.parametrize("name", ["out.csv", "out.parquet", "out.xlsx"])
def test_a_full_disk_leaves_the_earlier_output_whole(name, folder):
    (folder / "policies.csv").write_text("sum\n" + "".join(f"{amount}\n" for amount in range(1, 3_000)))
    (folder / name).write_text("earlier")
    before = contents(folder)

    def with_little_space():
        resource.setrlimit(resource.RLIMIT_FSIZE, (2_000, 2_000))

    done = run("portfolio", "a.contract", "policies.csv", "-o", name, preexec_fn=with_little_space)
    assert (done.returncode, contents(folder)) == (2, before)
    assert done.stderr.splitlines()[1:] == ["  free some space, or write to another disk"]


def test_a_revisions_path_starts_from_the_root_as_in_git(folder, thiele, monkeypatch):
    (folder / "inner").mkdir()
    for name in ("library.txt", "q.csv"):
        shutil.copy(name, "inner")
    for name in ("a.contract", "only.contract"):
        (folder / "inner" / name).write_text(SPEC.replace("1_000", "3_000"))
    for command in ("init -q", "add .", "-c user.name=a -c user.email=a@example.com commit -qm first"):
        subprocess.run(["git", *command.split()], check=True)
    monkeypatch.chdir("inner")
    from_root = dict.fromkeys(["HEAD:a.contract", "HEAD:b.contract", "HEAD:../a.contract"], 200)
    from_here = dict.fromkeys(["HEAD:./a.contract", "HEAD:only.contract", "HEAD:inner/a.contract", "HEAD"], 600)
    for old, loss in (from_root | from_here).items():
        done = thiele("diff", old, "a.contract", "--json")
        assert json.loads(done.stdout)["old"]["epv(loss)"] == pytest.approx(loss), old


def test_the_pre_commit_hook_is_not_limited_to_some_file_names():
    hook = (ROOT / ".pre-commit-hooks.yaml").read_text()
    assert ("always_run: true" in hook, "files:" in hook) == (True, False)
