"""Made-up rates in the layouts that statistical offices and actuarial bodies publish, and each guess of the reader."""

import io
import re

import numpy as np
import openpyxl
import pytest

from thiele.tables.life_table import BadTableError
from thiele.tables.reader import read_table

RATES = [0.0125, 0.25, 0.5]

GENESIS = """Tabelle: 1
Sterbetafel (Periodensterbetafel): Deutschland, Jahre,;;;;
Geschlecht, Vollendetes Alter;;;;
;Geschlecht;;;;;;;
;männlich;;;;weiblich;;;
;Sterbewahrscheinlichkeit [q(x)];;Überlebende [l(x)];;Sterbewahrscheinlichkeit [q(x)];;Überlebende [l(x)];
;Ziffer;Ziffer;Anzahl;Anzahl;Ziffer;Ziffer;Anzahl;Anzahl
2020/22;;;;;;;;
0 Jahre;0,1;e;100000;e;0,0125;e;100000;e
1 Jahr;0,2;e;90000;e;0,25;e;98750;e
2 Jahre;0,3;e;72000;e;0,5;e;74063;e
__________
"q(x) = Sterbewahrscheinlichkeit vom Alter x bis x+1
l(x) = Überlebende im Alter x"
© Statistisches Bundesamt, 2025
Stand: 09.12.2025 / 13:52:29
"""
GENESIS_BY_PERIOD = """Life tables;;
;;Probability of death [q(x)]
;;rate
2019/21;;
Male;0 years;0.1
;1 year;0.2
Female;0 years;0.1
;1 year;0.2
2020/22;;
Male;0 years;0.1
;1 year;0.2
Female;0 years;0.0125
;1 year;0.25
;2 years;0.5
"""
STATCAN = "REF_DATE,Age group,Sex,Element,VALUE\n" + "".join(
    f"2020/2022,{age},{sex},{element},{value}\n"
    for age, rate in zip(["0 years", "1 year", "2 years and over"], RATES, strict=True)
    for sex in ("Males", "Females")
    for element, value in (("Death probability (qx)", rate if sex == "Males" else 0.1), ("Survival (px)", 1 - rate))
)
LAYOUTS = {
    "Destatis, by letter": (GENESIS, {"column": "F"}),
    "Destatis, by sex": (GENESIS, {"column": "weiblich"}),
    "Destatis, in sections": (GENESIS_BY_PERIOD, {"where": [("section", "2020/22"), ("A", "Female")]}),
    "Statistics Canada": (
        STATCAN,
        {"column": "VALUE", "where": [("sex", "males"), ("Element", "Death probability (qx)")]},
    ),
    "Istat": (
        "Tavole - Anno: 2014\nEtà;Sopravviventi;Probabilità di morte (per mille);Speranza di vita\n"
        "0;100000;12,5;85,000\n1;98750;250,0;84,227\n2;74063;500,0;83,244\n",
        {},
    ),
    "INSEE": (
        "Table de mortalité;;;;\n;Sexe masculin;;Sexe féminin;\n"
        "Âge exact x;Survivants S(x);Quotient de mortalité pour 100 000 survivants;Survivants S(x);"
        "Quotient de mortalité pour 100 000 survivants\n0;100 000;1;100 000;1 250\n1;99 999;2;98 750;25 000\n"
        "2;99 997;3;74 063;50 000\n",
        {"column": "féminin"},
    ),
    "IBGE": (
        "Idades Exatas (X);Probabilidades de Morte entre Duas Idades Exatas Q (X, N) (Por Mil);Óbitos D (X, N)\n"
        "0;12,5;1\n1;250,0;2\n2 ou mais;500,0;3\n",
        {},
    ),
    "ABS": (
        '"Table 1.9 Life tables, 2019-2021"\n,Males,,Females,\nAge,lx,qx,lx,qx\n,no.,rate,no.,rate\n'
        "0,100000,0.0125,100000,0.1\n1,98750,0.25,90000,0.1\n2,74063,0.5,81000,0.1\n",
        {"column": "qx males"},
    ),
    "ABS, with the age on the last row": (
        ",Males,,Females,\n,lx,qx,lx,qx\nAge,no.,rate,no.,rate\n"
        "0,100000,0.0125,100000,0.1\n1,98750,0.25,90000,0.1\n2,74063,0.5,81000,0.1\n",
        {"column": "males"},
    ),
    "SSA": (
        "Life table functions at 2.3 percent interest\n,,,,o\nYear,x,q(x),l(x),e(x)\n2020,0,0.1,100000,1\n"
        "2021,0,0.0125,100000,1\n2021,1,0.25,98750,1\n2021,2,0.5,74063,1\n",
        {"where": [("year", 2021.0)]},
    ),
    "HMD": (
        "A country, Life tables (period 1x1), Males\tLast modified: 28 May 2018;  Methods Protocol: v6 (2017)\n\n"
        "  Year  Age  mx   qx\n  1950  0  0.1  0.1\n  1951  0  0.1  0.0125\n"
        "  1951  1  0.3  0.25\n  1951  2+  1.2  0.5\n",
        {"where": [("Year", 1951.0)]},
    ),
    "four rows of header": (
        ",Select,Select,Aggregate,Aggregate\n,qx(1999),qx(1999),qx(1999),qx(1999)\n,2. Ordnung,2. Ordnung,1. Ordnung,"
        "1. Ordnung\nAlter,Männer,Frauen,Männer,Frauen\n0,0.1,0.1,0.0125,0.1\n1,0.1,0.1,0.25,0.1\n2,0.1,0.1,0.5,0.1\n",
        {"column": "Aggregate Männer"},
    ),
    "a margin in the lower row": (
        "Alter,Anteil,Sterblichkeit,\n,,Aggregat (Zuschlag 34%),Raucher (Zuschlag 45%)\n"
        "0,0%,0.0125,0.1\n1,0%,0.25,0.1\n2,0%,0.5,0.1\n",
        {"column": "C"},
    ),
    "a shorter table beside it": (
        "Age,Adults,,Age,Juveniles\n18,0.1,,0,0.0125\n19,0.1,,1,0.25\n20,0.1,,2,0.5\n21,0.1,,,\n",
        {"column": "Juveniles"},
    ),
    "continued beside itself": ("age,qx,,age,qx\n0,0.0125,,2,0.5\n1,0.25\n", {}),
    "one under another": (
        "Males\nage,qx\n0,0.1\n1,0.1\nFemales\nage,qx\n0,0.0125\n1,0.25\n2,0.5\n",
        {"column": "qx Females"},
    ),
    "a lookup under it": ("age,qx\n0,0.0125\n1,0.25\n2,0.5\n\nyear,lapse\n3,0.1\n4,0.1\n", {"column": "qx"}),
    "a title with tabs": ("Table\t1\nof\t2020\nage qx\n0 0.0125\n1 0.25\n2 0.5\n", {}),
    "a title with commas": ("Table, males, 2020\nage qx\n0 0,0125\n1 0,25\n2 0,5\n", {}),
    "a title that names the headers": (
        "Values of qx by age\nage qx\n0 0.0125\n1 0.25\n2 0.5\nLast run 28 May 2018\n",
        {},
    ),
    "merged sexes": ("sex,age,qx\nF,0,0.1\n,1,0.1\nM,0,0.0125\n,1,0.25\n,2,0.5\n", {"where": [("sex", "M")]}),
    "both sexes as Total": (
        "sex,age,qx\nMale,0,0.1\nTotal,0,0.0125\nTotal,1,0.25\nTotal,2,0.5\n",
        {"where": [("sex", "Total")]},
    ),
}


def read(text, **options):
    return read_table("own", "own", text if isinstance(text, bytes) else text.encode(), **options)


def rates(text, **options):
    table = read(text, **options)
    assert table.life, table.not_life
    return table.life.at(np.arange(3.0), 0.0).tolist()


def refusal(text, **options):
    """The fault and the remedy that a user meets who takes the table for mortality."""
    try:
        table = read(text, **options)
    except BadTableError as problem:
        return " / ".join(problem.args)
    assert table.life is None
    return " / ".join(table.not_life)


def columns(text, **options):
    return {column.header: column.values.tolist() for column in read(text, **options).lookup.columns}


def under(header, times=1):
    return f"age;{header}\n" + "".join(f"{age};{rate * times:g}\n" for age, rate in enumerate(RATES))


def workbook(**sheets):
    book, out = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(out)
    return out.getvalue()


@pytest.mark.parametrize("layout", LAYOUTS)
def test_published_layouts(layout):
    text, options = LAYOUTS[layout]
    assert rates(text, **options) == pytest.approx(RATES, rel=1e-14)


@pytest.mark.parametrize(
    "header",
    ["Age exact x", "Exact age (x)", "Age last birthday", "Vollendetes Alter", "Âge révolu", "ANB", "Age x to x+1"],
)
def test_headers_of_ages(header):
    assert rates(under("qx").replace("age", header)) == RATES


@pytest.mark.parametrize(
    "ages",
    [
        ("0 Jahre", "1 Jahr", "2 Jahre und älter"),
        ("0 an", "1 an", "2 ans ou plus"),
        ("0 años", "1 año", "2 y más años"),
        ("Less than 1 year", "1 to 2", "2+ years"),
    ],
)
def test_ages_in_words(ages):
    assert rates("x;qx\n" + "".join(f"{age};{rate}\n" for age, rate in zip(ages, RATES, strict=True))) == RATES


@pytest.mark.parametrize(
    ("header", "times"),
    [
        ("qx (incl. 10% margin)", 1),
        ("qx 85 %", 1),
        ("qx at 2,5 per cent", 1),
        ("qx + 2‰", 1),
        ("qx + 25 bp", 1),
        ("qx of table 103", 1),
        ("qx (radix 100000)", 1),
        ("qx with improvement", 1),
        ("nqx", 1),
        ("qx (%)", 100),
        ("qx in %", 100),
        ("qx 2020 %", 100),
        ("qx (%) with 10% margin", 100),
        ("100qx", 100),
        ("qx (10% margin) per 1000", 1000),
        ("qx_per_1000", 1000),
        ("qx 1000", 1000),
        ("qx (×10⁻³)", 1000),
        ("10^5 qx", 100_000),
        ("qx x 100 000", 100_000),
        ("qx per 1,000,000", 1_000_000),
        ("qx per million", 1_000_000),
    ],
)
def test_a_unit_is_told_from_a_quantity(header, times):
    assert rates(under(header, times)) == pytest.approx(RATES, rel=1e-14)


@pytest.mark.parametrize(
    "bounds", ["qx lower;qx upper", "qx_lci;qx_uci", "qx 95% CI low;qx 95% CI high", "se(qx);var(qx)"]
)
@pytest.mark.parametrize("header", ["qx", "qx male"])
def test_rates_win_over_their_own_bounds(header, bounds):
    assert rates(under(f"{header};{bounds}").replace("5\n", "5;0.001;0.9\n")) == RATES


@pytest.mark.parametrize(
    ("text", "options", "cause"),
    [
        ("age,qx,qx smoker\n0,0.1,0.2\n", {}, r'several columns of rates.*"B" \(qx\), "C" \(qx smoker\)'),
        ("age,qx,qy\n0,0.1,0.2\n", {}, "several columns of rates"),
        ("age,qx,qx lower income\n0,0.1,0.2\n", {}, "several columns of rates"),
        ("age,qx lower,qx upper\n0,0.1,0.2\n", {}, "confidence bounds"),
        ("age,lx,qx male,qx female\n0,100,0.1,0.2\n", {}, "several columns of rates"),
        ("age,lx,qx loaded\n0,100,0.15\n1,90,0.15\n", {}, "1.5 times what its l gives"),
        ("x,q[x],qx+1,qx female\n0,0.1,0.2,0.3\n", {}, "several columns of rates"),
        ("ANB,qx(2012),Age,qx\n0,0.1,0,0.2\n", {}, r'"B" \(qx\(2012\)\), "D" \(qx\)'),
        (under("qx, % of lives"), {}, "may or may not mean rates per 100"),
        (under("qx 1000"), {}, "may or may not mean rates per 1,000"),
        ("Rates per 1000 with a 10% margin\n" + under("qx"), {}, "speaks of rates per 1,000"),
        ("Deaths per 1000 and survivors\n" + under("qx"), {}, "speaks of rates per 1,000"),
        ("age,qx (%)\n60,0.01\n120,1\n", {}, "end at 1 as plain rates do"),
        (under("1-qx"), {}, "no column is headed `qx`"),
        (under("monthly qx"), {}, "no column is headed `qx`"),
        (under("qx improvement"), {}, "no column is headed `qx`"),
        (under("5 qx"), {"column": "B"}, "does not hold rates of mortality"),
        ("age,value\n0,0.99\n1,0.98\n2,0.9\n", {"column": "B"}, "does not hold rates of mortality"),
        ("Death rates (period 1x1)\n" + under("Male"), {"column": "Male"}, r"central death rates.*force own\("),
        ("age,qx\n0,0.1\n1,0.1\n5,0.1\n10,0.1\n", {}, "abridged"),
        ("age,nqx\n40,0.1\n45,0.1\n", {}, "abridged"),
        ("x,qx\n0,0.1\n1-5,0.2\n", {}, "`1-5` is a band, and not a whole age"),
        (",qx\n1,0.1\n2,0.2\n", {}, "no column is headed as ages"),
        ("age,qx non-smoker\n0,0.1\n", {"column": "smoker"}, 'no column "smoker"'),
        ("age,a,qx,c\n0,0.3,0.1,0.2\n", {"column": "C"}, 'columns that "C" could mean.*"qx"'),
        (",,Males,,,Females\nage,lx,qx,ex,lx,qx\n0,9,0.1,1,9,0.2\n", {"column": "lx males"}, "no column"),
        ("year,sex,age,qx\n2020,M,0,0.1\n2021,M,0,0.2\n2021,F,0,0.3\n", {}, '`where year = 2021, sex = "F"`'),
        ("sex,age,qx\nM,0,0.1\n", {"where": [("sex", "F")]}, 'no row where sex = "F" / choose `M`'),
        ("sex,age,qx\nM,0,0.1\n", {"where": [("sexe", "M")]}, "did you mean `sex`"),
        ("sex,age,qx\nM,0,0.1\n", {"where": [("sex", "M"), ("Sex", "M")]}, "twice"),
        ("sex,age,qx\nM,0,0.1\n", {"where": [("sex", "M"), ("age", 0.0)]}, "without a key and a value"),
        ("term,rate\n,%\n1,3.5\n", {}, "row 2 has `%` under `rate`"),
        ("", {}, "it is empty"),
        ("age,qx\n0,0.1\n,0.2\n", {}, "the empty cell in row 3"),
    ],
)
def test_the_reader_asks_where_a_guess_would_move_a_rate(text, options, cause):
    assert re.search(cause, refusal(text, **options))


def test_a_select_table_is_chosen_by_its_first_column():
    table = read("x,q[x],qx+1,qx female\n0,0.1,0.2,0.3\n", column="q[x]").life
    assert table.at(np.arange(2.0), 0.0).tolist() == [0.1, 0.2]


def test_a_sheet_is_taken_unnamed_only_for_mortality_that_has_no_rival():
    males, lapses = [["age", "qx"], *enumerate(RATES)], [["year", "lapse"], [1, 0.1], [2, 0.05]]
    assert rates(workbook(males=males, lapses=lapses)) == RATES
    assert read(workbook(males=males, lapses=lapses)).lookup is None
    assert "`males` or `females`" in refusal(workbook(males=males, females=[["age", "rate"], *enumerate(RATES)]))


GRID = {"10": [1, 3], "20": [2, 4]}


@pytest.mark.parametrize(
    ("text", "wanted"),
    [
        ("term,10,20\n5,1,2\n6,3,4\n", {"term": [5, 6]} | GRID),
        (",10,20\n5,1,2\n6,3,4\n", {"A": [5, 6]} | GRID),
        ("Rates, by term, 2020\nterm,10,20\n5,1,2\n6,3,4\n", {"term": [5, 6]} | GRID),
        ("Rates, by term, monthly\nterm,10,20\n5,1,2\n6,3,4\n", {"term": [5, 6]} | GRID),
        ("entry,Term,\n,10,20\n5,1,2\n6,3,4\n", {"entry": [5, 6]} | GRID),
        ("age,Term,\n,10,20\n5,1,2\n6,3,4\n", {"age": [5, 6]} | GRID),
        (",Term,\nage,10,20\n5,1,2\n6,3,4\n", {"age": [5, 6]} | GRID),
        ("sex,10,20\nM,1,2\nF,3,4\n", {"sex": ["M", "F"]} | GRID),
        ("band,1,2+\n<18,1,2\n18-29,3,4\n", {"band": ["<18", "18-29"], "1": [1, 3], "2+": [2, 4]}),
        ("age,1-4,5+\n18-29,1,2\n60+,3,4\n", {"age": ["18-29", "60+"], "1-4": [1, 3], "5+": [2, 4]}),
        (",a,b\na,1,0.5\nb,0.5,1\n", {"A": ["a", "b"], "a": [1, 0.5], "b": [0.5, 1]}),
        (",term,rate\n0,5,0.1\n1,6,0.2\n", {"term": [5, 6], "rate": [0.1, 0.2]}),
        ("Curve, 2023\nterm,rate %\n5,1\n6,2\n", {"term": [5, 6], "rate %": [0.01, 0.02]}),
        ("Currency,EUR\nYear,2023\nterm,rate\n5,1\n6,2\n", {"term": [5, 6], "rate": [1, 2]}),
        (
            "term,Euro,Yen\n,E_1,Y_1\nLLP,20,30\nUFR,3.45,3.5\nVA\n1,1,2\n2,3,4\n",
            {"term": [1, 2], "Euro": [1, 3], "Yen": [2, 4]},
        ),
        ("sex,rate\nM,1\nF,2\n1. As of 2020\n2. As of 2021\n", {"sex": ["M", "F"], "rate": [1, 2]}),
        ("Table 1\nsex rate\nM 1\nF 2\n", {"sex": ["M", "F"], "rate": [1, 2]}),
        ("a,b,v\n-,-,EUR\n1,2,3\n", {"a": [1], "b": [2], "v": [3]}),
        ("class,load\nA,#DIV/0!\nB,2\n", {"class": ["B"], "load": [2]}),
        ("class,sex,load\nA,M,tbd\nB,M,2\n", {"class": ["B"], "sex": ["M"], "load": [2]}),
        ("entry,1,2,Ult\n20,3,4,5\n", {"entry": [20], "1": [3], "2": [4], "Ult": [5]}),
        ("class,rate\nbase,1\n1,2\n2,3\n", {"class": ["base", "1", "2"], "rate": [1, 2, 3]}),
        ("term,rate\nLLP,20\n6M,1\n1,2\n", {"term": ["LLP", "6M", "1"], "rate": [20, 1, 2]}),
        ("term,M,,F,\n,NS,S,NS,S\n5,1,2,3,4\n", {"term": [5], "M NS": [1], "M S": [2], "F NS": [3], "F S": [4]}),
        ("a,b,v\n20,10,1\n,15,2\n21,10,3\n,15,4\n", {"a": [20, 20, 21, 21], "b": [10, 15, 10, 15], "v": [1, 2, 3, 4]}),
        (
            "s,a,b,v\nM,20,1,1\n,,2,2\n,21,1,3\nF,20,1,4\n",
            {"s": ["M", "M", "M", "F"], "a": [20, 20, 21, 20], "b": [1, 2, 1, 1], "v": [1, 2, 3, 4]},
        ),
    ],
)
def test_a_lookup_is_delivered_whole(text, wanted):
    assert columns(text) == wanted


@pytest.mark.parametrize(
    ("text", "header", "row"),
    [
        ("city,fee,rate\nA,1,1.5\nB,,2.5\n", "fee", 1),
        ("term,premium,fee\n10,1,2\n20,3,4\n,4,6\n", "term", 2),
        ("a,b,v\n20,10,1\n,10,2\n21,10,3\n", "a", 1),
        ("a,b,v\n20,10,1\n-,15,2\n21,10,3\n", "a", 1),
        ("s,term,premium,fee\nM,10,1,2\n,20,,3\nF,10,4,5\n", "premium", 1),
    ],
)
def test_a_blank_that_is_no_merged_key_stays_missing(text, header, row):
    assert np.isnan(columns(text)[header][row])


def test_a_column_chosen_for_a_lookup_need_not_be_mortality():
    table = read("Premiums per 1000\nage,male,female\n18-29,0.5,0.4\n30-39,0.7,0.6\n", column="female")
    assert (table.life, table.lookup.chosen, table.source) == (None, 2, "own, column C (female)")
