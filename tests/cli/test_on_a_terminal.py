"""On a terminal, output fits the width and a screen or two. In a pipe it keeps every row."""

import pytest
from support import SPECS
from typer.testing import CliRunner

import thiele
from thiele import limits
from thiele.cli import app, terminal


@pytest.fixture(autouse=True)
def guarded():
    with limits.guarded():
        yield


def printed(*arguments):
    done = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert done.exit_code == 0
    return done.stdout.splitlines()


@pytest.fixture
def narrow(monkeypatch):
    monkeypatch.setattr(terminal, "width", lambda: 80)


@pytest.mark.parametrize("path", sorted(SPECS.glob("*.contract")), ids=lambda path: path.stem)
@pytest.mark.sweep
def test_every_example_fits(path, narrow):
    for lines in (printed("value", path), printed("explain", path, "epv(loss)")):
        assert max(map(len, lines)) <= 80
        assert len(lines) <= 80


def test_detail_and_pipes_keep_every_row(monkeypatch):
    path = SPECS / "universal_life.contract"
    piped = printed("value", path)
    monkeypatch.setattr(terminal, "width", lambda: 80)
    detailed = printed("value", path, "--detail")
    assert max(map(len, detailed)) <= 80
    assert set(" ".join(line for line in piped if line[:8].strip().isdigit()).split()) <= set(
        " ".join(detailed).split()
    )
    assert any(line.split()[:1] == ["240"] for line in piped)
    assert len(printed("explain", path, "epv(claim)", "--detail")) > 240


def test_a_working_by_year_sums_each_years_payments(narrow):
    path = SPECS / "universal_life.contract"
    rows = {line.split()[0]: line.split()[1:] for line in printed("explain", path, "epv(claim)")}
    loaded = thiele.load(path)
    survives = loaded.value().in_force[1] / 1.055
    first_year = loaded.eval("epv(claim)") - survives * loaded.eval("epv(claim, at: 1)")
    assert rows["1"] == [f"{first_year:,.2f}"]
    assert "21" not in rows
    assert rows["Total"] == [f"{loaded.eval('epv(claim)'):,.2f}"]


def test_one_column_of_a_lookup(tmp_path):
    (tmp_path / "a.csv").write_text("term,sex,low,high\n5,M,10,20\n5,F,30,40\n9,M,50,60\n")
    assert printed("table", tmp_path / "a.csv", "--column", "high", "--csv")[:2] == ["term,sex,high", "5,M,20"]
