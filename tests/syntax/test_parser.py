import pydantic
import pytest
from support import SPECS, contract

import thiele
from thiele.syntax.parser import parse_formula

LIFE = "life x aged 40\nbasis b {\ninterest: 5%\nmortality: sult\n}\n"


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("-2^2", -4),
        ("2^3^2", 512),
        ("2^-1", 0.5),
        ("8 / 4 / 2", 1),
        ("8 - 4 - 2", 2),
        ("1 + 2 * 3", 7),
        ("100_000 * 2.5%", 2_500),
        ("2.7e-6 * 1e6", 2.7),
        ("if not 1 > 2 and 2 > 1 or 1 > 2 then 1 else 2 + 3", 1),
        ('if "M" != "F" then 1 else 1 / 0', 1),
        ("(1 +\n 2 # a comment\n)", 3),
        ("(by year {\n1: 5\n2..: 6\n})", 5),
        ("round(2.5) + round(-2.5) + round(2.675, 2) + round(1_250, -2)", 1302.68),
        ("5 \u2013 2\u00a0", 3),
    ],
)
def test_arithmetic(text, value):
    assert contract(LIFE).eval(text) == pytest.approx(value, rel=1e-15)


@pytest.mark.parametrize(
    "word", "term rate death maturity force basis issue premiums end at in on total spot min".split()
)
def test_a_keyword_can_name_an_input_and_a_cashflow(word):
    text = LIFE.replace("5%", word) + f"input {word} = 25%\nbenefits {{\n{word}: {word} at end of year 1\n}}"
    assert contract(text).eval(f"epv({word} * {word}) / probability(x, at: 1)") == pytest.approx(0.05)


def test_nodes_are_frozen_and_know_their_place():
    node = parse_formula("1 + (2 * 3)")
    assert (node.operands[1].span.column, node.operands[1].span.text) == (5, "(2 * 3)")
    with pytest.raises(pydantic.ValidationError):
        node.operators = ("-",)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_a_spec_as_people_save_it(encoding, line_end, tmp_path):
    text = (SPECS / "endowment.contract").read_text().replace('"20-year endowment"', "“Mixte – 20 années”")
    (tmp_path / "a.contract").write_bytes(
        text.replace("term 20", "term\u00a020").replace("\n", line_end).encode(encoding)
    )
    loaded = thiele.load(tmp_path / "a.contract")
    assert (loaded.title, round(loaded.eval("P"), 2)) == ("Mixte – 20 années", 3_261.09)
