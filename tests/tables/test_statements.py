"""The forms of the `table` statement in a spec, and the same choices in `thiele table`."""

import pytest
from support import contract

from thiele import ThieleError
from thiele.cli.tables import table
from thiele.errors import Source
from thiele.syntax.formatter import formatted

LONG = "Year,Sex (M/F),age,qx\n2018,Male,60,0.01\n2018,Female,60,0.02\n2019,Male,60,0.03\n2019,Female,60,0.04\n"
BASIS = "\nlife x aged {age}\nbasis b {{\ninterest: 0\nmortality: m\n}}\n"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    (tmp_path / "long.csv").write_text(LONG)
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    ("tests", "rate"),
    [
        ('where year = 2018, sex_m_f = "Female"', 0.02),
        ('where "Sex (M/F)" = "male", Year = "2019"', 0.03),
        ('column "qx" where year = 2019, sex_m_f = "Female"', 0.04),
    ],
)
def test_where_chooses_a_life_table(tests, rate):
    assert contract(f'table m from "long.csv" {tests}' + BASIS.format(age=60)).eval("q(m)") == rate


def test_what_where_leaves_is_read_as_any_table():
    assert contract('table r from "long.csv" where year = 2019').eval('r("Female", 60)') == 0.04


def test_where_takes_one_year_of_an_soa_table():
    both = contract("table all_years from soa 3135\ntable one_year from soa 3135 where year = 2020")
    assert both.eval("one_year(65)") == both.eval("all_years(65, 2020)") != both.eval("all_years(65, 2021)")


def test_where_is_still_a_name():
    assert contract("table where {\nwhere v\n1 7\n}\nlet y = where(1)").eval("y") == 7


@pytest.mark.parametrize(
    "tables",
    [
        "table short {\nx qx\n60 0.25\n}\ntable m closed = short",
        "table m = middle\ntable middle closed = short\ntable short {\nx qx\n60 0.25\n}",
    ],
)
def test_a_declared_table_is_closed_under_another_name(tables):
    spec = contract(tables + BASIS.format(age=60) + "benefits {\npension: 1 yearly in advance\n}")
    assert spec.eval("epv(pension)") == pytest.approx(1.75)
    with pytest.raises(ThieleError, match="no rate at age 61"):
        spec.eval("q(short, rated: 1)")


def test_a_built_in_table_is_closed_under_another_name_or_its_own():
    spec = contract("table m closed = elt15_males\ntable elt15_females closed = elt15_females" + BASIS.format(age=60))
    assert spec.eval("q(m)") == spec.eval("q(elt15_males)")
    assert spec.eval("q(m, rated: 50)") == spec.eval("q(elt15_females, rated: 53)") == 1


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("table m = am29", "there is no table `am29`"),
        ("table m = m", "there is no table `m`"),
        ("table a = b\ntable b = a", "name each other: a = b = a"),
        ("table m closed = sult", "is a law"),
        ("let am92 = 1\ntable m = am92", "`am92` is not a table"),
        ("table r {\nterm rate\n1 2\n}\ntable m closed = r", "only a mortality table can be `closed`"),
        ('table m from "long.csv" where year = 2020', "no row where year = 2020"),
        ('table m from "long.csv" where year == 2018', "where year = 2018, sex"),
        ('table m from "long.csv" where year = 2018 column "qx"', "after any `sheet` and `column`"),
        ("table m from soa 1705 where year = 2020", "two-way table"),
    ],
)
def test_a_statement_that_cannot_be_met_says_why(text, cause):
    with pytest.raises(ThieleError, match=cause):
        contract(text)


def test_the_statements_are_formatted():
    typed = 'table  m closed=elt15_males\ntable r from "a.csv" where  shift=-1,"a b"="c"\n'
    tidy = 'table m closed = elt15_males\ntable r from "a.csv" where shift = -1, "a b" = "c"\n'
    assert formatted(Source("test.contract", typed)) == tidy


@pytest.mark.parametrize("options", [["year=2019,sex_m_f=Male"], ["year = 2019", '"Sex (M/F)" = "Male"']])
def test_the_command_takes_where(options, capsys):
    table("long.csv", where=options, csv=True)
    header, row = capsys.readouterr().out.splitlines()
    assert dict(zip(header.split(","), row.split(","), strict=True))["q"] == "0.03"


def test_the_command_refuses_a_test_with_no_value():
    with pytest.raises(ThieleError, match="not a test of a column"):
        table("long.csv", where=["year"])
