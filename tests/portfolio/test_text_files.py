"""Policy files of text give the right values, or an error that names the cause."""

import gzip
import re

import pytest
from policy_files import amounts, echo, refusal, saved

from thiele.portfolio import text_files


@pytest.fixture(params=[40, 8_000_000], ids=["in small parts", "at once"], autouse=True)
def _part_size(request, monkeypatch):
    monkeypatch.setattr(text_files, "_AT_ONCE", request.param)


@pytest.mark.parametrize(
    "text",
    [
        "policy_id,issue_age,amount\nA1,30,100\nA2,40,200\nSubtotal,35,300\n",
        "policy_id,issue_age,amount\nA1,30,100\nNorth total,30,100\nA2,40,200\nTotal for South:,40,200\nSUM,,300\n",
        "branch,policy_id,issue_age,amount\nN,A1,30,100\nN,A2,40,200\n,Total,35,300\n",
        "branch,policy_id,issue_age,amount\nN,A1,30,100\nN,A2,40,200\nN Total,,35,300\nGrand total,2,35,300\n",
        "a,b,name,amount\n1,1,Al,100\n1,1,Bo,200\n,,Sub-total,300\n",
        "policy_id,issue_age,amount\n,(years),$\nA1,30,100\nA2,40,200\n",
        "issue_age;amount\n30;100\n40;200\nGesamt;300\n",
    ],
)
def test_totals_are_not_policies(text, tmp_path):
    run = echo().portfolio(saved(tmp_path, text))
    assert run.policies["amounts"].to_list() == [100, 200]
    assert sum("taken for" in warning for warning in run.warnings) == 1


@pytest.mark.parametrize(
    "text",
    [
        "policy_id,amount\nTOTAL-1,100\nLump sum 2,200\n",
        "cover,amount\nTotal,100\npartial,200\n",
        "employer,policy_id,amount\nTotal,A1,100\nShell,A2,200\n",
        "policy_id,amount\n1,100\npolicy_id,amount\n2,200\n",
        "policy_id,issue_age,amount\n1,30,100,\n2,30,200,\n",
        "policy_id,amount,note\nA,100,,\nB,200,x,\n",
        "policy_id,amount,policy_count,count\nA,100,1,1\nB,200,1,1",
    ],
)
def test_what_only_looks_odd_is_valued_quietly(text, tmp_path):
    run = echo().portfolio(saved(tmp_path, text))
    assert (run.policies["amounts"].to_list(), run.warnings) == ([100, 200], ())


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        ("policy_id\nA1\n" + "".join(f"B{n}\n" for n in range(30)) + " A1\n", "1 row repeats.*`A1` is in rows 2, 33"),
        ("amount,policy_count\n1,5\n", "`policy_count` is ignored.*name it `count`"),
        ("amount,INIT_POLS_IF\n1,5\n", "`INIT_POLS_IF` is ignored"),
        ("amount,No. of policies\n1,5\n", "`No. of policies` is ignored"),
        ("amount,count\n100,1\n200,1\n300,2\n", "row 4 is valued as a policy, but its `amount` is the sum"),
        ("branch,amount\nNorth,1\nTotal North,1\n", "row 3 is valued as a policy, but may be a total"),
    ],
)
def test_warnings(text, warning, tmp_path):
    (told,) = echo().portfolio(saved(tmp_path, text)).warnings
    assert re.search(warning, told)


@pytest.mark.parametrize("delimiter", ";\t|")
def test_a_late_cell_settles_the_decimal_mark_of_the_whole_column(delimiter, tmp_path):
    rows = ["issue_age;amount", *["30;1.500"] * 30, "30;2.500,25"]
    assert amounts(saved(tmp_path, "\n".join(rows).replace(";", delimiter))) == [1500] * 30 + [2500.25]


def test_a_decimal_mark_cannot_change(tmp_path):
    told = refusal(saved(tmp_path, "issue_age;amount\n" + "30;1.5\n" * 30 + "30;2,5\n" * 30))
    assert "row 32, column `amount`: `2,5` is not a number where the decimal mark is `.`, as in row 2" in told


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["(1,000)", "-$1,000", "$-1,000.50", "($2.5)", "$(3)", "4-", "£ 5"], [-1e3, -1e3, -1000.5, -2.5, -3, -4, 5]),
        (["100.000 €", "1.234,5 €", "(7,5)", "1 000", "−2", "5 %"], [100_000, 1234.5, -7.5, 1000, -2, 0.05]),
        (["1.125", "2.250"], [1.125, 2.25]),
    ],
)
def test_amounts_as_accountants_write_them(cells, values, tmp_path):
    assert amounts(saved(tmp_path, "issue_age\tamount\n" + "".join(f"30\t{cell}\n" for cell in cells))) == values


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("policy_id\tamount\n1\t100.000 €\n2\t250.000 €\n", "row 2, column `amount`: `100.000 €` is ambiguous"),
        ("issue_age,amount\n30.5,€100.000\n", "ambiguous"),
        ("policy_id\tamount\n1\t100.000\n", "ambiguous"),
        ("policy_id,issue_age,amount,note\n1,30,100,000,\n2,31,250,000,\n", "row 2: it has more values"),
        ("policy_id,amount,note\n1,5,\n2,1500,5,\n", "row 3: it has more values"),
        ("policy_id,amount\n1,5\n2,5,,7\n", "row 3: it has more values"),
        ('policy_id,amount,note\n1,5,"a\nb"\n2,5,,,7\n', "row 4: it has more values"),
        ("policy_id,amount\n" + "1,5\n" * 400 + '2,"6"x\n3,7\n', "row 402 cannot be read"),
        ("policy_id,amount\n" + "1,5\n" * 400 + '2,"6\n3,7\n4,8\n', "row 402 cannot be read"),
        ("policy_id,amount\n1,(-5)\n", "`(-5)` is not a number"),
        ("policy_id,amount\n1,Y\n", "declared `in 0, 1`"),
        ("policy_id,smoker\n1,maybe\n", "write 1 or 0, or yes or no"),
        ("policy_id,amount\n#N/A,1\n", "`#N/A` is a spreadsheet's error"),
    ],
)
def test_refusals(text, cause, tmp_path):
    assert cause in refusal(saved(tmp_path, text))


def test_one_cause_is_reported_once(tmp_path):
    told = refusal(saved(tmp_path, "sex,amount\n" + "".join(f"X{n},5\nM,\n" for n in range(150))))
    assert told.count("error:") == 3
    assert "row 2, column `sex`: `X0` is not one of its choices (150 rows have this fault: rows 2, 4, 6," in told
    assert ": 300 of 300 rows cannot be valued" in told


def test_flags_and_choices_in_any_case(tmp_path):
    path = saved(tmp_path, "smoker,sex\nY,m\nn,f\nYes,M\nNO,F\nTRUE,m\nfalse,f\n1,M\n")
    run = echo().portfolio(path, by="sex")
    assert run.policies["smokers"].to_list() == run.policies["males"].to_list() == [1, 0, 1, 0, 1, 0, 1]
    assert run.subtotals.select("sex", "policies").rows() == [("F", 3), ("M", 4)]


def test_a_stray_windows_letter_does_not_garble_the_rest(tmp_path):
    (tmp_path / "book.csv").write_bytes(("name,amount\n" + "a,£5\n" * 9).encode() + "é,£6\n".encode("cp1252"))
    assert amounts(tmp_path / "book.csv") == [5] * 9 + [6]


def test_gzip(tmp_path):
    packed = gzip.compress(("policy_id;amount\n" + "é;1,5\n" * 99).encode("utf-16"))
    (tmp_path / "book.csv.gz").write_bytes(packed)
    assert amounts(tmp_path / "book.csv.gz") == [1.5] * 99
    (tmp_path / "book.csv.gz").write_bytes(packed[:-12])
    assert "check that it is a whole" in refusal(tmp_path / "book.csv.gz")


PROPHET = """Made up for a test, with "one quote
OUTPUT_FORMAT, mpfile
NUMLINES, 2
VARIABLE_TYPES,T1,I,T8,T1,N
!,SPCODE,POLICY_ID,SEX,AMOUNT
*,1,"007","M",100.5
a line, between, the rows, that, is, "passed over
*,1,"008","F",200

##END##
"""


def test_prophet_model_points(tmp_path):
    run = echo().portfolio(saved(tmp_path, PROPHET))
    assert run.policies.select("policy_id", "males", "amounts").rows() == [("007", 1, 100.5), ("008", 0, 200)]
    assert (run.ignored_columns, run.warnings) == (("SPCODE",), ())
    assert "row 8, column `AMOUNT`" in refusal(saved(tmp_path, PROPHET.replace("200", "x")))
    assert "second header" in refusal(saved(tmp_path, PROPHET + "!,AMOUNT,SPCODE\n*,1,2\n"))
    short = echo().portfolio(saved(tmp_path, PROPHET.replace("NUMLINES, 2", "NUMLINES, 3")))
    assert "NUMLINES is 3, but 2 rows" in short.warnings[0]
