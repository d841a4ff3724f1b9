import json
import shutil
import subprocess
import sys
from xml.etree import ElementTree

import pytest
from support import SPECS, run

from thiele.regression.runner import check_spec

HOSTILE = '<script>alert(1)</script> & "=1+1" \x01 100%'


@pytest.fixture
def spec(tmp_path):
    """The endowment, with a baseline and no `expect` line."""
    path = tmp_path / "a.contract"
    path.write_text((SPECS / "endowment.contract").read_text().partition("expect")[0])
    assert check_spec(path, {}, update=True).is_updated
    return path


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


def test_a_small_change_fails_largest_first_until_it_is_accepted(spec):
    edit(spec, "2.5%", "2.51%")
    done = run("check", spec.parent, "--json")
    differences = [abs(change["difference"]) for change in json.loads(done.stdout)[0]["changes"]]
    assert (done.returncode, differences) == (1, sorted(differences, reverse=True))
    before = spec.with_suffix(".baseline").read_text().splitlines()
    assert [run("check", spec, *flags).returncode for flags in (["--update"], [])] == [0, 0]
    assert next(line for line in before if "epv(claim)" in line) in spec.with_suffix(".baseline").read_text()


@pytest.mark.parametrize("change", [("term 20", "term 21"), ("initial:", "first:"), ("solve", "show sd(loss)\nsolve")])
def test_a_result_that_comes_or_goes_fails(spec, change):
    edit(spec, *change)
    assert check_spec(spec, {}).status == "failed"


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("format 1", "format 2", "newer"),
        ("format 1\n", "", "does not start with its format"),
        ("\nend\n", "\n", "last line"),
        ("epv(loss) = 0", "<<<<<<< HEAD", "not `RESULT = NUMBER`"),
        ("epv(loss) = 0", "epv(loss) = nan", "not `RESULT = NUMBER`"),
        ("epv(loss) = 0", "P = 1", "twice"),
    ],
)
def test_a_bad_baseline_is_refused_and_left_until_update(spec, old, new, cause):
    edit(path := spec.with_suffix(".baseline"), old, new)
    damaged = path.read_bytes()
    assert cause in check_spec(spec, {}).errors[0].message
    assert path.read_bytes() == damaged
    assert check_spec(spec, {}, update=True).status == check_spec(spec, {}).status == "passed"


def test_format_1_keeps_opening(tmp_path):
    """This text must never be changed: users have files like it."""
    (tmp_path / "a.contract").write_text(
        "life x aged 0\nterm 1 year\nbenefits {\nm: 5 at maturity\n}\nbasis b {\ninterest: 25%\nmortality: rate 0\n}"
    )
    stored = "# A remark\r\nformat 1\r\nepv(m) = 4\r\nepv(loss) = 4\r\nreserve(0) = 4\r\nreserve(1) = 5\r\nend\r\n"
    (tmp_path / "a.baseline").write_bytes(stored.encode("utf-8-sig"))
    assert check_spec(tmp_path / "a.contract", {}).status == "passed"


def test_nothing_to_check_fails(spec, tmp_path):
    (tmp_path / "empty").mkdir()
    spec.with_suffix(".baseline").unlink()
    assert [run("check", path).returncode for path in (spec, tmp_path / "empty", SPECS / "shared")] == [1, 2, 1]


def test_one_broken_spec_hides_none_and_users_text_stays_text(spec, tmp_path):
    for number in range(12):
        for suffix in (".contract", ".baseline"):
            shutil.copy(spec.with_suffix(suffix), tmp_path / f"copy{number}{suffix}")
    (tmp_path / "a,b.contract").write_text(f"life x aged # {HOSTILE}\n")
    spec.write_text(spec.read_text() + f"expect P = 1% # {HOSTILE}\n")
    done = run("check", ".", "--junit", "out.xml", cwd=tmp_path, env={"GITHUB_ACTIONS": "true"})
    assert (done.returncode, done.stdout.splitlines()[-1]) == (2, "specs passed: 12, failed: 1, broken: 1")
    annotations = [line for line in done.stdout.splitlines() if line.startswith("::")]
    assert annotations[0].startswith("::error file=a%2Cb.contract,line=1,")
    assert "1%25 is expected%0A" in annotations[1]
    suites = ElementTree.parse(tmp_path / "out.xml").getroot()
    assert (suites.get("tests"), suites.get("failures"), suites.get("errors")) == ("15", "1", "1")
    assert "<script>" in suites.find(".//failure").text


def test_the_pytest_plugin(spec, tmp_path):
    spec.write_text(spec.read_text() + "expect P = 3_261.09\nexpect P = 1\n")
    (tmp_path / "broken.contract").write_text("life")
    done = subprocess.run(
        [sys.executable, "-m", "pytest", "-q"], cwd=tmp_path, capture_output=True, text=True, check=False
    )
    assert "2 failed, 2 passed" in done.stdout
    assert "but 1 is expected" in done.stdout


def test_a_baseline_left_behind_by_its_spec_fails(spec):
    spec.rename(spec.with_name("b.contract")).write_text((SPECS / "endowment.contract").read_text())
    done = run("check", spec.parent)
    assert (done.returncode, "this baseline has no spec" in done.stderr) == (2, True)


def test_a_report_does_not_pass_what_the_check_fails(spec):
    edit(spec, "2.5%", "2.51%")
    run("report", spec)
    assert "1 of 1 checks failed" in spec.with_suffix(".html").read_text()
