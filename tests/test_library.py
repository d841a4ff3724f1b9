"""The products in specs/, and their reports in reports/."""

import re

import pytest
from support import ROOT, SPECS

import thiele
from thiele.regression.runner import check_spec


@pytest.mark.parametrize("path", sorted(SPECS.rglob("*.contract")), ids=lambda path: path.stem)
def test_spec(path):
    checked = check_spec(path, {})
    assert [str(found) for found in checked.errors + checked.failures + checked.warnings] == []


@pytest.mark.parametrize("kept", sorted((ROOT / "reports").glob("*.html")), ids=lambda path: path.stem)
def test_report_is_current(kept, tmp_path):
    """Run `make reports` if this fails. Where a chart's points fall depends on the fonts, so only its words count."""

    def words(path):
        return re.sub(r"<svg.*?</svg>", lambda svg: re.sub(r"<[^>]*>", "", svg[0]), path.read_text()).splitlines()

    thiele.load(SPECS / f"{kept.stem}.contract").report(tmp_path / kept.name)
    assert words(tmp_path / kept.name) == words(kept)
