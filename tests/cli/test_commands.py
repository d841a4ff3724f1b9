import json
import shutil

import pytest
from support import SPECS, run

import thiele

ENDOWMENT = SPECS / "endowment.contract"


def test_eval_prints_full_precision_and_nothing_else():
    done = run("eval", ENDOWMENT, "P", "-reserve(20)", "--set", "sum_assured=50_000")
    assert done.stdout == f"{thiele.load(ENDOWMENT, sum_assured=50_000).eval('P')!r}\n-50000.0\n"
    assert (done.returncode, done.stderr) == (0, "")


def test_value_as_json():
    summary = json.loads(run("value", ENDOWMENT, "--json").stdout)
    assert (round(summary["unknowns"]["P"], 2), round(summary["reserve"][10], 2)) == (3_261.09, 35_796.88)


def test_one_policy_imports_nothing_heavy():
    imported = run("value", ENDOWMENT, env={"PYTHONPROFILEIMPORTTIME": "1"}).stderr
    assert "thiele.results" in imported
    assert not [name for name in ("numba", "polars", "pandas", "scipy", "matplotlib", "jinja2") if name in imported]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["value", "missing.contract"], "there is no file"),
        (["value", ENDOWMENT, "--set", "issue_age"], "not NAME=VALUE"),
        (["value", ENDOWMENT, "--set", "issue_age=old"], "is a number"),
        (["value", ENDOWMENT, "--set", "issue_age=71"], "outside its range"),
        (["value", ENDOWMENT, "--set", "isue_age=40"], "did you mean `issue_age`"),
        (["value", SPECS / "shared/annuity_bases.contract"], "it is a library"),
        (["eval", ENDOWMENT, "P", "1 / 0"], "division by zero"),
        (["report", ENDOWMENT, "-o", ENDOWMENT], "one of the files"),
        (["report", ENDOWMENT, "-o", "/dev/null/a.html"], "cannot write"),
        (["grid", ENDOWMENT, "P", "--over", "sum_assured=100,000"], "comma inside a number"),
        (["grid", ENDOWMENT, "P", "--over", "issue_age=60..80"], "outside its range"),
        (["explain", ENDOWMENT, "2 * P"], "only one EPV"),
        (["new", "endowmnet"], "did you mean `endowment`"),
        (["table", "am29"], "did you mean `am92`"),
    ],
)
def test_bad_input(arguments, words):
    done = run(*arguments)
    assert (done.returncode, done.stdout) == (2, "")
    assert words in done.stderr


def test_a_failed_report_leaves_the_earlier_one_whole(tmp_path):
    shutil.copy(ENDOWMENT, tmp_path)
    (tmp_path / "endowment.html").write_text("earlier")
    assert run("report", "endowment.contract", "--set", "sum_assured=1e308", cwd=tmp_path).returncode == 2
    assert (tmp_path / "endowment.html").read_text() == "earlier"
    assert len(list(tmp_path.iterdir())) == 2


def test_version():
    assert run("--version").stdout == f"thiele {thiele.__version__}\n"


def test_a_rate_table_reads_back_as_a_lookup(tmp_path):
    run(
        "grid",
        ENDOWMENT,
        "P",
        "--over",
        "issue_age=20..30 by 5",
        "--over",
        "sum_assured=1,100_000",
        "-o",
        tmp_path / "rates.csv",
    )
    (tmp_path / "a.contract").write_text('table rates from "rates.csv"')
    assert len((tmp_path / "rates.csv").read_text().splitlines()) == 1 + 3 * 2
    assert thiele.load(tmp_path / "a.contract").eval("rates(30, 100_000)") == thiele.load(ENDOWMENT).eval("P")
