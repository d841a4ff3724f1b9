import json
import shutil
import subprocess

import numpy as np
import pytest
from support import SPECS, run

import thiele


def diff(*arguments, cwd):
    done = run("diff", *arguments, "--json", cwd=cwd)
    assert done.returncode == 0, done.stderr
    found = json.loads(done.stdout)
    for measure, new in found["new"].items():
        assert found["old"][measure] + sum(step["moves"][measure] for step in found["steps"]) == pytest.approx(
            new, abs=1e-8
        )
    return found, [[change["name"] for change in step["changes"]] for step in found["steps"]]


@pytest.fixture
def specs(tmp_path):
    return shutil.copytree(SPECS, tmp_path / "specs")


def edited(path, *pairs, to=None):
    text = path.read_text()
    for old, new in pairs:
        assert old in text
        text = text.replace(old, new)
    (to or path).write_text(text)
    return to or path


def test_each_change_is_given_the_move_that_it_causes(specs):
    old = specs / "endowment.contract"
    new = edited(old, ("2.5%", "2.51%"), ("= 30", "= 35"), ("# After", "# Before"), to=specs / "new.contract")
    found, names = diff(old, new, cwd=specs)
    assert names == [["input issue_age"], ["cashflow renewal"]]
    assert found["steps"][1]["changes"][0]["place"] == f"{new}:22"
    assert found["steps"][0]["moves"]["P"] == pytest.approx(thiele.load(old).eval("with(P, issue_age: 35) - P"))


def test_a_renaming_moves_nothing(specs):
    new = edited(
        specs / "endowment.contract",
        ("sum_assured", "cover"),
        ("pricing", "office"),
        ("claim:", "dies:"),
        to=specs / "new.contract",
    )
    found, _ = diff("endowment.contract", new, cwd=specs)
    assert np.abs([step["moves"]["P"] for step in found["steps"]]).max() < 1e-9


def test_revisions_bring_their_own_imports(specs):
    for command in ("init -q", "add .", "-c user.name=a -c user.email=a@example.com commit -qm first"):
        subprocess.run(["git", *command.split()], cwd=specs.parent, check=True)
    edited(specs / "shared/assurance_bases.contract", ("85%", "90%"))
    for old in ("HEAD", "HEAD:profit_tested_term.contract", "HEAD:specs/profit_tested_term.contract"):
        found, names = diff(old, "profit_tested_term.contract", cwd=specs)
        assert names == [["basis best_estimate: mortality"]]
        assert found["new"]["npv"] > found["old"]["npv"]
    assert diff("HEAD:term.contract", "HEAD", cwd=specs)[1] == []
    assert run("diff", "nowhere", "term.contract", cwd=specs).returncode == 2


def test_a_table_whose_file_changed(tmp_path):
    for side, rate in (("a", 0.1), ("b", 0.2)):
        (tmp_path / side).mkdir()
        (tmp_path / side / "q.csv").write_text(f"x,qx\n0,{rate}\n")
        text = 'table own from "q.csv"\nlife x aged 0\nterm 1 year\nbenefits {\nc: 10 on death immediately\n}\n'
        (tmp_path / side / "s.contract").write_text(text + "basis b {\ninterest: 0\nmortality: own\n}")
    found, names = diff("a/s.contract", "b/s.contract", cwd=tmp_path)
    assert (names, found["steps"][0]["moves"]["epv(loss)"]) == ([["table own"]], pytest.approx(1))


def test_a_change_that_moves_only_a_show(specs, tmp_path):
    other = shutil.copytree(specs, tmp_path / "other")
    edited(other / "shared/assurance_bases.contract", ("110%", "150%"))
    moves = diff(specs / "term.contract", other / "term.contract", cwd=specs)[0]["steps"][0]["moves"]
    assert (moves["P"], moves["prudent_reserve"] > 1_000) == (0, True)
