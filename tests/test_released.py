"""Specs and baselines from earlier releases still open and pass. The files under released/ are never edited."""

import pytest
from support import ROOT

from thiele.regression.runner import check_spec

BASELINES = sorted((ROOT / "tests/released").glob("*/*.baseline"))


def test_the_fixtures_are_there():
    assert len(BASELINES) >= 5


@pytest.mark.parametrize("baseline", BASELINES, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_a_released_spec_still_meets_its_expect_lines_and_its_baseline(baseline):
    checked = check_spec(baseline.with_suffix(".contract"), {})
    assert [str(fault) for fault in checked.errors + checked.failures] == []
    assert len(checked.checks) > 1
    assert checked.checks[-1].name == "baseline"
