"""Grids, bands and yield curves, from their files to a result. What reads published files is skipped without them."""

import csv
import math

import openpyxl
import pytest
from support import SHARED, contract, run

from thiele import ThieleError

FORMATS = SHARED / "formats"
needs_published = pytest.mark.skipif(not FORMATS.is_dir(), reason="the publishers' files are not here")


@pytest.fixture
def saved(tmp_path, monkeypatch):
    """This gives a spec whose table `r` is read from a file with that text."""
    monkeypatch.chdir(tmp_path)

    def spec(text, clauses="", rest=""):
        (tmp_path / "r.csv").write_text(text, encoding="utf-8")
        return contract(f'table r from "r.csv" {clauses}\n{rest}')

    return spec


@pytest.mark.parametrize(
    ("text", "formula", "value"),
    [
        ("age,0,1\n40,1,2\n41,3,4\n", "r(41, 0)", 3),
        (",10.0,20.0\n40,1,2\n41,3,4\n", "r(40, 20)", 2),
        ("age;0,5;1,5\n40;1;2\n41;3;4\n", "r(40, 1.5)", 2),
        ("age;1.000;2.000\n40;0,5;0,25\n", "r(40, 2000)", 0.25),
        ("sex,1-3,4+\nM,1,2\nF,3,4\n", 'r("F", 3.9)', 3),
        ("sex,age,1,2\nM,40,1,2\n,41,3,4\nF,40,5,6\n", 'r("M", 41, 2)', 4),
        ("age,male,female\n18-29,1,2\n30+,3,4\n", "r.female(29.99)", 2),
        ("age,rate\n<18,1\n18-30,2\n30-40,3\n", "r(30)", 3),
        ("age,rate\n<18,1\n18-30,2\n30-40,3\n", 'r("18-30")', 2),
        ("age,rate\n58,1\n59,2\n60+,3\n", "r(59) + r(60) + r(75)", 8),
        ("age,rate\n58,1\n59,2\n60+,3\n", 'r("60+")', 3),
        ("age,rate\n18-19,1\n20-21,2\n", "r(19) + r(20)", 3),
        ("age,rate\n0-1,1\n1-2,2\n2 or over,3\n", "r(0) + r(1) + r(9)", 6),
        ("age,rate\n≤20,1\n21,2\n", "r(5) + r(20) + r(21)", 4),
        ("Alter;Satz\n0 Jahre;1\n1 Jahr;2\n2 Jahre und älter;3\n", "r(1) + r(50)", 5),
        ("age,qx\n18-29,0.001\n30-39,0.002\n", "r(35)", 0.002),
    ],
)
def test_grids_and_bands_from_a_file(saved, text, formula, value):
    assert saved(text).eval(formula) == value


def test_a_number_in_no_band_is_an_error(saved):
    with pytest.raises(ThieleError, match="no value"):
        saved("age,rate\n18-29,1\n40-49,2\n").eval("r(30)")


def test_a_band_with_a_doubtful_point_is_only_text(saved):
    spec = saved("Summe;Satz\n1.000-4.999;1\n5.000+;2\n")
    assert spec.eval('r("5.000+")') == 2
    with pytest.raises(ThieleError, match="has text"):
        spec.eval("r(2000)")


def test_a_scale_takes_open_ages_for_its_first_and_last(saved):
    rest = "life x aged 21\nbasis b {\ninterest: 0\nmortality: sult\n}"
    spec = saved("age,2021,2022\n≤20,1%,1%\n21,2%,3%\n22+,0,0\n", rest=rest)
    assert spec.eval("improvement(r, from: 2020, to: 2022)") == pytest.approx(0.98 * 0.97)


def test_a_lookup_asks_which_sheet(tmp_path):
    book = openpyxl.Workbook()
    for name, header in (("deaths", ["age", "qx"]), ("lapses", ["year", "lapse"])):
        sheet = book.create_sheet(name)
        for row in (header, [1, 0.1], [2, 0.2]):
            sheet.append(row)
    book.save(tmp_path / "basis.xlsx")
    with pytest.raises(ThieleError, match="`deaths` or `lapses`"):
        contract(f'table r from "{tmp_path / "basis.xlsx"}"').eval("r(1)")


@pytest.mark.parametrize(
    ("term", "discount"),
    [(0.5, 1.02**-0.5), (2, math.sqrt(1.02**-1 * 1.03**-3)), (5, 1.03**-6 * 1.02)],
)
def test_a_curve_under_rows_of_parameters(saved, term, discount):
    rest = f"life x aged 40\nterm {term} years\nbenefits {{\ne: 1 at maturity\n}}\n"
    rest += "basis b {\ninterest: spot r\nmortality: force 0\n}"
    spec = saved("Term,Yen,Euro\nLLP,30,20\nUFR,3.5,3.45\n1,0.001,0.02\n3,0.002,0.03\n", 'column "Euro"', rest)
    assert spec.eval("epv(e)") == pytest.approx(discount, rel=1e-12)


@needs_published
def test_lifelibs_mortality_grid():
    grid = contract(f'table m from "{FORMATS / "lifelib_mortality_grid.xlsx"}"')
    assert grid.eval("m(40, 2)") == pytest.approx(0.000558609, abs=5e-10)


def term_assurance(interest):
    return f"""contract "Term assurance on DAV 2008T"
table dav from "{FORMATS / "dav2008t.csv"}" column "H"
table euro from "{FORMATS / "eiopa_2023_06.xlsx"}" sheet "RFR_spot_no_VA" column "Euro"
life x aged 40
term 20 years
benefits {{
  claim: 100_000 on death at end of year
}}
premiums {{
  premium: P yearly in advance
}}
basis pricing {{
  interest:  {interest}
  mortality: dav
}}
solve P by equivalence
"""


@needs_published
def test_dav_2008t_at_one_per_cent():
    assert contract(term_assurance("1%")).eval("P") == pytest.approx(411.95, abs=0.005)


@needs_published
def test_dav_2008t_on_the_eiopa_curve_from_the_published_files_to_a_report(tmp_path):
    with (FORMATS / "dav2008t.csv").open(encoding="utf-8") as file:
        rates = {int(row[0]): float(row[7]) for row in csv.reader(file) if row[0].isdecimal()}
    book = openpyxl.load_workbook(FORMATS / "eiopa_2023_06.xlsx", read_only=True, data_only=True)
    spots = book["RFR_spot_no_VA"].iter_rows(min_row=11, max_row=30, min_col=2, max_col=3, values_only=True)
    discount = {0: 1.0} | {term: (1 + rate) ** -term for term, rate in spots}
    book.close()
    alive, claims, annuity = 1.0, 0.0, 0.0
    for year in range(20):
        annuity += alive * discount[year]
        claims += 100_000 * alive * rates[40 + year] * discount[year + 1]
        alive *= 1 - rates[40 + year]
    assert contract(term_assurance("spot euro")).eval("P") == pytest.approx(claims / annuity, rel=1e-12)

    (tmp_path / "term.contract").write_text(term_assurance("spot euro"), encoding="utf-8")
    done = run("report", "term.contract", "-o", "term.html", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert f"{claims / annuity:,.2f}" in (tmp_path / "term.html").read_text(encoding="utf-8")
