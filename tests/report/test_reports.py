import re
import shutil

import openpyxl
import pytest
from support import SPECS, contract, run

import thiele

ENDOWMENT = (SPECS / "endowment.contract").read_text()
HOSTILE = "=1+1 <script>alert(1)</script> {{ 7 * 7 }} $x$"


@pytest.fixture(scope="module")
def hostile():
    text = ENDOWMENT.replace("20-year endowment", HOSTILE) + f'# </ol>{HOSTILE}\ninput note = "{HOSTILE}"\n'
    return contract(text + 'show if note == "" then 0 else 1\n')


def test_users_text_stays_text(hostile, tmp_path):
    hostile.report(tmp_path / "a.html")
    for page in ((tmp_path / "a.html").read_text(), hostile._repr_html_()):
        assert "<script" not in page
        assert "&lt;script&gt;alert(1)&lt;/script&gt; {{ 7 * 7 }}" in page
        assert "3,261.09" in page


def test_the_workbook_has_numbers_as_numbers_and_no_formula(hostile, tmp_path):
    hostile.report(tmp_path / "a.xlsx")
    book = openpyxl.load_workbook(tmp_path / "a.xlsx")
    assert not [cell for sheet in book for row in sheet for cell in row if cell.data_type == "f"]
    premium = book["Summary"]["B4"]
    assert (premium.value, premium.number_format) == (pytest.approx(hostile.eval("P"), rel=1e-15), "#,##0.00")


@pytest.mark.parametrize("kind", ["html", "xlsx"])
def test_the_same_bytes_from_any_folder(kind, tmp_path):
    shutil.copytree(SPECS, tmp_path / "copy")
    run("report", SPECS / "term.contract", "-o", tmp_path / f"a.{kind}", env={"PYTHONHASHSEED": "1"})
    run("report", "term.contract", "-o", f"../b.{kind}", cwd=tmp_path / "copy", env={"PYTHONHASHSEED": "2"})
    assert (tmp_path / f"a.{kind}").read_bytes() == (tmp_path / f"b.{kind}").read_bytes()


def test_sensitivities_equal_the_contract_repriced_by_hand(tmp_path):
    loaded = contract(ENDOWMENT)
    loaded.report(tmp_path / "a.xlsx")
    rows = {
        row[0]: row[3] for row in openpyxl.load_workbook(tmp_path / "a.xlsx")["Sensitivity of expected loss"].values
    }
    fixed = {"P": loaded.eval("P")}
    assert rows["Interest"] == pytest.approx(contract(ENDOWMENT.replace(" 5%", " 6%"), **fixed).eval("epv(loss)"))
    assert rows["Mortality"] == pytest.approx(contract(ENDOWMENT.replace("q(", "1.1 * q("), **fixed).eval("epv(loss)"))
    assert rows["Expenses"] == pytest.approx(0.1 * loaded.eval("epv(expenses)"))


def test_a_folder_with_a_broken_spec(tmp_path):
    (tmp_path / "in/deep").mkdir(parents=True)
    for name, text in (("index", ENDOWMENT), ("deep/a #1", ENDOWMENT), ("broken", "life"), ("library", "let a = 1")):
        (tmp_path / f"in/{name}.contract").write_text(text)
    assert run("report", "in", "-o", "out", cwd=tmp_path).returncode == 2
    index = (tmp_path / "out/index.html").read_text()
    assert re.findall(r'href="\./(.*?)"', index) == ["index.contract.html", "deep/a%20%231.html"]
    assert "broken.contract" in index
    assert (tmp_path / "out/deep/a #1.html").exists()


@pytest.mark.parametrize(
    "line", ["{% block x %}", "{% block foter %}{% endblock %}", "{% block footer %}{{ nothing }}{% endblock %}"]
)
def test_a_faulty_template_is_told_at_its_line(line, tmp_path):
    (tmp_path / "own.html").write_text('{% extends "report.html" %}\n' + line)
    with pytest.raises(thiele.ThieleError, match=r"own\.html:2:1"):
        contract(ENDOWMENT).report(tmp_path / "a.html", template=tmp_path / "own.html")
