"""Mistakes in stresses, correlations, tax and capital: each has its place, its cause and a remedy."""

import pytest
from stresses.in_force import in_force
from support import contract

import thiele

SPEC = """life x aged 40
decrements lapse, transfer
term 10 years
benefits {
  claim: 1_000 on death at end of year
  transfer: 100 on transfer immediately
}
basis best {
  interest: 5%
  mortality: rate 1%
}
"""


def refusal(text, formula):
    """The first line of the error, the text from its place onwards, and the remedy."""
    with pytest.raises(thiele.ThieleError) as caught:
        contract(SPEC + text).eval(formula)
    found = caught.value.diagnostics[0]
    return found.message, found.span.text, found.remedy


@pytest.mark.parametrize(
    ("lines", "cause", "place", "remedy"),
    [
        ("mortallity: base", "`mortallity` names nothing in this contract", "mortallity: base", "`mortality`?"),
        ("charges: 2 * base", "`charges` names nothing", "charges: 2 * base", "name a hazard"),
        ("mortality of y: base", "`mortality of y` names nothing", "mortality of y: base", "`mortality of x`?"),
        ("claim: base\nclaim: 2 * base", "gives `claim` twice", "claim: 2 * base", "keep one"),
        ("transfer: 2 * base", "both a label and a decrement", "transfer", "rename the label"),
        ("claim: force base", "`claim` has no force", "claim: force base", "remove `force`"),
        ("lapse of x: base", "only `mortality` takes `of`", "x", "mortality of NAME"),
        ("mortality: 40% at once", "only a decrement", "mortality: 40% at once", "`decrements`"),
        ("lapse: base at once", "has no `base`", "base", "40% at once"),
        ("lapse: 40 at once", "this share is 40", "lapse: 40 at once", "0% to 100%"),
        ("lapse: 60% at once\ntransfer: 50% at once", "sum to 1.1", "transfer: 50% at once", "lower one"),
        ("interest: 5", "5", "5", "5%"),
        ("interest: base + 1", "1", "1", "1%"),
        ("interest: base - 200%", "-195.00%", "base - 200%", "above -100%"),
        ("interest: if x then base else 1%", "cannot depend on the state", "if x then base else 1%", "time alone"),
        ("mortality: ln(-base)", "ln(-0.01) has no value", "ln(-base)", "above 0"),
        ("mortality: sult", "a table or a law, where a number belongs", "sult", "q(...)"),
    ],
)
def test_a_bad_line(lines, cause, place, remedy):
    message, text, advice = refusal(f"stress shock {{\n{lines}\n}}", "epv(loss, stress: shock)")
    assert (cause in message, text, remedy in advice) == (True, place, True), (message, advice)


def test_a_stress_that_is_not_declared():
    assert refusal("stress shock {\nclaim: base\n}", "epv(loss, stress: shok)")[:2] == (
        "there is no stress `shok`",
        "shok",
    )


@pytest.mark.parametrize("result", ["quantile(loss, 0.9,", "asset_share(2,", "dsar(1,"])
def test_a_result_that_cannot_take_an_exit_at_once(result):
    message, text, _ = refusal("stress mass {\nlapse: 40% at once\n}", f"{result} stress: mass)")
    assert "cannot be taken under a stress with an exit `at once`" in message
    assert text == "lapse: 40% at once"


def test_the_past_of_a_policy_in_force_cannot_be_stressed():
    with pytest.raises(thiele.ThieleError, match="cannot be applied to a policy's past cashflows"):
        in_force(SPEC + "stress shock {\nmortality: 2 * base\n}", 3, "asset_share(t, stress: shock)")


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("tax: 25", "the rate of tax is 25"),
        ("tax: if x then 25% else 0", "the rate of tax cannot depend on the state"),
        ("capital: 1 / (t - 3)", "division by zero in year 3"),
    ],
)
def test_bad_tax_or_capital(line, cause):
    assert cause in refusal(f"profit_test {{\nreserves: none\ndiscount: 9%\n{line}\n}}", "npv")[0]


def correlations(rows):
    return f"table joint {{\nrisk a b\n{rows}\n}}"


def test_aggregate():
    assert contract(SPEC + correlations("b 0.5 1\na 1 0.5")).eval("aggregate(joint, a: 3, b: 5)") == 7


@pytest.mark.parametrize(
    ("rows", "risks", "cause", "place"),
    [
        ("a 1 0.5\nb 0.4 1", "a: 3, b: 5", "is not symmetric: it gives `a` with `b` as both 0.5 and 0.4", "joint"),
        ("a 1 0.5\nb 0.5 1", "a: 3, c: 5", "has no row or column for `c`", "c"),
        ("a 1 0.5", "a: 3, b: 5", "has no row for `b`", "b"),
        ("a 1 50\nb 50 1", "a: 3, b: 5", "the correlation of `a` with `b` is 50", "joint"),
        ("a 1 0.5\nb 0.5 1", "a: 3, a: 5", "`a:` is given twice", "a"),
    ],
)
def test_bad_correlations(rows, risks, cause, place):
    message, text, _ = refusal(correlations(rows), f"aggregate(joint, {risks})")
    assert (cause in message, text) == (True, place), message


def test_a_books_own_line_must_name_something_in_a_product(tmp_path):
    (tmp_path / "cover.contract").write_text(SPEC)
    book = 'book "B"\nproduct cover from "cover.contract"\nstress shock {\n  claims: 2 * base\n}\n'
    (tmp_path / "all.book").write_text(book)
    with pytest.raises(thiele.ThieleError, match=r"all\.book:4:3: error: `claims` names nothing in any product"):
        thiele.load_book(tmp_path / "all.book")
