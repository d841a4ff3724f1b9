"""One table, saved in the ways that people save it."""

import io

import numpy as np
import openpyxl
import pytest
from support import contract

from thiele import ThieleError
from thiele.tables.life_table import BadTableError
from thiele.tables.reader import read_table

RATES = [0.0125, 0.25, 1.0]
FORMS = {
    "plain": "x,qx\n98,0.0125\n99,0.25\n100,1\n",
    "semicolons": "Âge;Q(X)\n98;0,0125\n99;0,25\n100;1\n",
    "tabs and percent": "AGE\tq_x\n98\t1.25%\n99\t25 %\n100\t100%\n",
    "quoted decimal commas": 'age,qx\n98,"0,0125"\n99,"0,25"\n100,"1"\n',
    "spaces": "x    qx\n98   0.0125\n99   0.25\n100  1\n",
    "declared": "sep=|\nx|qx\n98|0.0125\n99|0.25\n100|1\n",
    "titles and notes": "Table 1, males\n\nage,qx,,\n\n98,0.0125\n99,0.25\n100 or over,1\n\nSource: a survey, 2020\n",
    "descending": "age,qx\n100+,1\n99,0.25\n98,1.25E-02\n",
    "intervals": "Age,q(x)\n98-99,0.0125\n99–100,0.25\n100 and over,1\n",
    "per thousand": "age,1000qx\n98,12.5\n99,250\n100,1000\n",
    "per thousand after": 'age,"qx per 1,000"\n98,12.5\n99,250\n100,"1,000"\n',
    "per mille": "age;qx (‰)\n98;12,5\n99;250\n100;1000\n",
    "per thousand in the title": "Rates per thousand\nage,qx\n98,12.5\n99,250\n100,1000\n",
    "q before l": "age,lx,qx\n98,100,0.0125\n99,99,0.25\n100,74,1\n",
    "survivors": 'age,lx\n98,"80,000"\n99,"79,000"\n100,"59,250"\n101,0\n',
    "survivors with points": "age;lx\n98;80.000\n99;79.000\n100;59.250\n101;0\n",
    "survivors with spaces": "age;l(x);L(x)\n98;80 000;1\n99;79\u00a0000;1\n100;59 250;1\n101;0;0\n",
    "repeated header": "age,qx\n98,0.0125\nage,qx\n99,0.25\n100,1\n",
    "a row of units": "Age,qx\n(years),per 1000\n98,12.5\n99,250\n100,1000\n",
    "two rows": "Exact age,Male,\n,Death probability a,Number of lives\n98,0.0125,80\n99,0.25,79\n100,1,59\n",
    "a power of ten": "age,qx (×10³)\n98,12.5\n99,250\n100,1000\n",
    "a unit in a note": "age,qx\n98,1.25\n99,25\n100,100\nNote: rates in percent\n",
    "a radix": "Survivors per 100,000 born alive\nage,qx\n98,0.0125\n99,0.25\n100,1\n",
    "age second": "qx,age\n0.0125,98\n0.25,99\n1,100\n",
}


def rates(data, **options):
    return read_table("own", "own", data, **options).life.at(np.arange(98.0, 101), 0.0).tolist()


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("form", FORMS)
def test_text(form, encoding):
    assert rates(FORMS[form].replace("\n", "\r\n").encode(encoding)) == pytest.approx(RATES, rel=1e-15)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("x,qx\n98,0,0125\n", "more values than the header"),
        ("x;qx\n98;0,5\n99;0.25\n", "another decimal mark"),
        ("x,qx\n#REF!,0.1\n2,0.2\n", "not a whole age"),
        ("Rates per 1000\nx,qx\n20,0.45\n21,0.47\n", "speaks of rates per 1,000"),
        ("Rates per 1,000\nx,qx\n20,0.45\n21,0.47\n", "speaks of rates per 1,000"),
        ("Values of 1000qx\nx,qx\n20,0.45\n21,0.47\n", "speaks of rates per 1,000"),
        ("x,qx,lx\n40,0.49,100000\n41,0.53,99951\n", "times what its l gives"),
        ("x,lx\n1,10\n2,11\n", "survivors rise"),
        ("x,qx\n1,0.1\nx,qx\n1,0.2\n", "several tables"),
        ("x,qx\n", "no header row with values"),
    ],
)
def test_what_is_doubtful_is_refused_with_its_cause(text, cause):
    with pytest.raises(BadTableError, match=cause):
        read_table("own", "own", text.encode())


def test_a_workbook_asks_which_sheet_and_column():
    book, out = openpyxl.Workbook(), io.BytesIO()
    book.active.append(["Contents", "See the other sheets"])
    for name in ("2020", "2021"):
        sheet = book.create_sheet(name)
        for row in (["Males", None, None, "Females"], ["age", "qx", None, "age", "qx"]):
            sheet.append(row)
        for age, rate in enumerate(RATES, 98):
            sheet.append([age, 0.5, None, str(age), rate if name == "2021" else 0.5])
    book.save(out)
    with pytest.raises(BadTableError, match=r"2 sheets.*`2020` or `2021`"):
        rates(out.getvalue())
    with pytest.raises(BadTableError, match=r'"B" \(qx, Males\), "E" \(qx, Females\)'):
        rates(out.getvalue(), sheet="2021")
    assert rates(out.getvalue(), sheet="2021", column="E") == RATES


def test_scaled_xtbml_with_durations_from_zero_and_an_empty_cell():
    def part(axes, values):
        names = "".join(f"<AxisDef><AxisName>{axis}</AxisName></AxisDef>" for axis in axes)
        return f"<Table><MetaData><ScalingFactor>3</ScalingFactor>{names}</MetaData><Values>{values}</Values></Table>"

    select = part(["Age", "Duration"], '<Axis t="98"><Axis><Y t="0">12.5</Y><Y t="1">250</Y></Axis></Axis>')
    ultimate = part(["Age"], '<Axis><Y t="99"/><Y t="100">1000</Y></Axis>')
    table = read_table("own", "own", f"<XTbML>{select}{ultimate}</XTbML>".encode()).life
    assert table.at(np.arange(98.0, 101), 98.0).tolist() == RATES
    assert np.isnan(table.at(99.0, 50.0))


@pytest.mark.parametrize(
    "rows", ["age 2021 2022\n60 1% 2%\n61 3% 4%", "age year rate\n60 2021 1%\n60 2022 2%\n61 2021 3%\n61 2022 4%"]
)
def test_a_two_way_scale_continues_its_last_year(rows):
    loaded = contract(f"table scale {{\n{rows}\n}}\nlife x aged 60\nbasis b {{\ninterest: 0\nmortality: sult\n}}")
    assert loaded.eval("improvement(scale, from: 2020, to: 2024)") == pytest.approx(0.99 * 0.98**3)
    assert loaded.eval("value(improvement(scale, from: 2021, to: 2023), year: 1)") == pytest.approx(0.96**2)


@pytest.mark.parametrize(
    "text", ["Age,5qx\n40,0.01\n45,0.02\n", "Age,Lx,Tx\n40,99,200\n41,98,101\n", "age,mx\n40,0.1\n"]
)
def test_other_life_table_functions_are_not_taken_for_q_or_l(text):
    assert read_table("own", "own", text.encode()).life is None


@pytest.mark.parametrize(("value", "cause"), [(0.0125, "ambiguous"), ("=1/80", "never calculated")])
def test_a_workbook_cell_whose_value_cannot_be_known(value, cause):
    book, out = openpyxl.Workbook(), io.BytesIO()
    book.active.append(["age", "qx (%)"])
    book.active.append([98, value])
    book.active["B2"].number_format = "0.000%"
    book.save(out)
    with pytest.raises(BadTableError, match=cause):
        rates(out.getvalue())


@pytest.mark.parametrize(
    "rows",
    [
        "city,fee,rate\nNew York,,1.5",
        "city, fee, rate,\nNew York, , 1.5,",
        "city; fee; rate\nNew York; ; 1,5",
        "| city | fee | rate |\n| New York | | 1.5 |",
        'city fee rate\n"New York" - 1.5',
    ],
)
def test_an_inline_table_with_a_missing_value(rows):
    library = contract(f"table own {{\n{rows}\n}}")
    assert library.eval('own.rate("New York")') == 1.5
    with pytest.raises(ThieleError):
        library.eval('own.fee("New York")')
