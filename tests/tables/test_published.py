"""The built-in tables and the SOA's files. What reads the publishers' own files is skipped where they are absent."""

from collections import Counter

import numpy as np
import pytest
from support import SHARED, contract, run

from thiele.tables import library
from thiele.tables.life_table import BadTableError
from thiele.tables.reader import read_table

needs_references = pytest.mark.skipif(not (SHARED / "tables").is_dir(), reason="the publishers' files are not here")


@pytest.mark.parametrize(
    ("table", "age", "interest", "annuity"),
    [
        ("am92", 40, "4%", 20.009),
        ("am92", 60, "4%", 14.167),
        ("pma92c20", 65, "4%", 13.666),
        ("pfa92c20", 65, "4%", 14.871),
        ("ilt", 40, "6%", 14.8166),
    ],
)
def test_published_annuities(table, age, interest, annuity):
    text = f"life x aged {age}\nbenefits {{\na: 1 yearly in advance\n}}\n"
    text += f"basis b {{\ninterest: {interest}\nmortality: {table}\n}}"
    assert contract(text).eval("epv(a)") == pytest.approx(annuity, abs=5e-4)


@pytest.mark.parametrize("part", range(4))
@pytest.mark.sweep
def test_every_soa_file_loads_or_says_why_not(part):
    kinds = Counter()
    for number in sorted(int(path.stem[1:]) for path in library.folder().glob("t*.xml"))[part::4]:
        try:
            table = library.soa_table("own", number)
        except BadTableError as reason:
            assert all(reason.args), number
            kinds["refused"] += 1
        else:
            assert table.lookup or 0 <= np.nanmin(table.life.rates) <= np.nanmax(table.life.rates) <= 1, number
            kinds["life" if table.life else "lookup"] += 1
    assert kinds.total() == 3_012 // 4
    assert kinds["life"] > 400


@pytest.mark.parametrize("number", [2319, 2325, 2360, 2361, 2362, 2363, 3601, 3602, 3603, 3604])
def test_select_rates_run_smoothly_into_the_ultimate_ones(number):
    rates = library.soa_table("own", number).life.rates[55:80]
    assert np.all((rates[:, -2] / rates[:, -1] > 0.6) & (rates[:, -2] / rates[:, -1] <= 1.001))


def test_tm92_rows_are_attained_ages():
    """Its second to fifth years share one rate at each attained age."""
    assert library.soa_table("own", 2362).life.at(60.0, np.arange(56.0, 60)).tolist() == [0.006181] * 4


@needs_references
@pytest.mark.parametrize("name", ["am92", "af92", "pma92c20", "pfa92c20", "ilt"])
def test_built_in_tables_equal_the_references(name):
    ours = library.built_in(name).life.rates
    theirs = read_table(name, name, (SHARED / f"tables/{name}.csv").read_bytes()).life.rates
    np.testing.assert_allclose(ours[13:141], theirs[13:141], rtol=0, atol=1e-12)


@needs_references
@pytest.mark.parametrize(
    ("file", "options", "age", "selected", "rate"),
    [
        ("cdc_us2004_table1.xls", {}, 30, 0, 0.000994436),
        ("cdc_us2004_table1.xls", {}, 100, 0, 1),
        ("ons_uk_national_life_tables_2018_2020.xlsx", {"sheet": "2018-2020", "column": "C"}, 0, 0, 0.004224),
        ("ons_uk_national_life_tables_2018_2020.xlsx", {"sheet": "2018-2020", "column": "J"}, 65, 0, 0.008113),
        ("dav2008t.csv", {"column": "H"}, 60, 0, 0.010404),
        ("iam2012.csv", {"column": "D"}, 0, 0, 0.001605),
        ("actxps_iam_basic.csv", {"where": [("gender", "Male")]}, 65, 0, 0.009007),
        ("../cases/faults/margin_in_header.csv", {}, 60, 0, 0.01),
        ("soa_t17_1980cso_basic_female.csv", {}, 35, 0, 0.00082),
        ("soa_t1152_2001vbt_female_ns.csv", {}, 54, 45, 0.00278),
        ("soa_t1152_2001vbt_female_ns.csv", {}, 25, 0, 0.00039),
    ],
)
def test_publishers_files(file, options, age, selected, rate):
    table = read_table("own", file, (SHARED / "formats" / file).read_bytes(), **options)
    assert table.life.at(age, selected) == pytest.approx(rate, abs=5e-10)


@needs_references
@pytest.mark.parametrize(
    ("file", "options", "formula", "value"),
    [
        ("hmd_uk_death_rates.txt", "", "m.Male(2016, 65)", 0.012531),
        ("hmd_uk_death_rates.txt", 'column "Male" where year = 2016', "m(110)", 4.2),
        ("eiopa_2023_06.xlsx", 'sheet "RFR_spot_no_VA" column "Euro"', "m(10)", 0.02879),
        ("lifelib_premium_rates.xlsx", "", "m(20, 15)", 0.0000520142),
    ],
)
def test_publishers_lookups(file, options, formula, value):
    library = contract(f'table m from "{SHARED / "formats" / file}" {options}')
    assert library.eval(formula) == pytest.approx(value, rel=1e-6)


@needs_references
def test_several_published_tables_in_one_file_are_listed():
    with pytest.raises(BadTableError, match=r'"B" \(qx\(2012\), Basic.*"D" \(qx\(2012\), 2012 IAM.*"I" \(qx\)'):
        read_table("own", "own", (SHARED / "formats/iam2012.csv").read_bytes())


def test_the_table_command_as_csv():
    rows = run("table", "ilt", "--interest", "6%", "--csv").stdout.splitlines()
    at_40 = dict(zip(rows[0].split(","), map(float, rows[40 - 12].split(",")), strict=True))
    assert (at_40["Age"], round(at_40["A"], 5), round(at_40["ä"], 4)) == (40, 0.16132, 14.8166)
