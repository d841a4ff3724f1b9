"""A contract with no life and no states is always in force."""

import polars as pl
import pytest
from kernel_support import assert_agree, valued
from support import CASES, contract

import thiele

LOAN = CASES / "time_in_state/annuity_certain.contract"


def annuity(term="term n years", interest="5%", timing="yearly in arrears", more=""):
    return contract(f"""input n = 10
        {term}
        benefits {{ paid: 1 {timing} }}
        basis b {{ interest: {interest} }}
        {more}""")


def test_the_reserve_of_a_loan_is_the_debt():
    loan = thiele.load(LOAN)
    assert -loan.eval("reserve(10)") == pytest.approx(loan.eval("P") * (1 - 1.005**-180) / 0.005, rel=1e-12)
    assert loan.eval("variance(loss)") == 0
    assert loan.eval("probability(in_force, at: 20)") == 1


def test_a_perpetuity_needs_positive_interest():
    assert annuity(term="").eval("epv(paid)") == pytest.approx(20, rel=1e-11)
    continuous = annuity(term="", interest="force 0.05", timing="per year continuously")
    assert continuous.eval("moment(paid, 3)") == pytest.approx(8_000, rel=1e-10)
    with pytest.raises(thiele.ThieleError, match="add a `term`"):
        annuity(term="", interest="0").eval("epv(paid)")


def test_a_decrement_can_still_end_it():
    found = annuity(more="decrements repaid\nbasis early extends b { repaid: rate 0.1 }")
    assert found.eval("epv(paid, basis: early)") == pytest.approx(sum((0.9 / 1.05) ** k for k in range(1, 11)))


@pytest.mark.parametrize("timing", ["yearly in arrears", "per year continuously"])
def test_kernels_agree(timing):
    policies = pl.DataFrame({"policy_id": [1, 2], "n": [10, 20], "duration_months": [24, 61]})
    assert_agree(annuity(timing=timing), policies)


def test_a_book_against_the_closed_form():
    policies = pl.DataFrame({"policy_id": [1, 2], "n": [10, 20], "duration_months": [24, 60]})
    found = valued(annuity(), policies, "always")[1].policies["epv_loss"].to_list()
    assert found == pytest.approx([(1 - 1.05**-left) / 0.05 for left in (8, 15)], rel=1e-12)
    for kernels in ("always", "never"):
        perpetuities = valued(annuity(term=""), policies, kernels)[1].policies["epv_loss"].to_list()
        assert perpetuities == pytest.approx([20, 20], rel=1e-10)


def test_a_forgotten_life_is_told(tmp_path):
    (tmp_path / "bases.contract").write_text("basis b {\n  interest: 4%\n  mortality: am92\n}\n")
    (tmp_path / "a.contract").write_text('import "bases.contract"\nterm 5 years\nbenefits { paid: 1 at maturity }\n')
    assert "no life for `mortality` to act on" in thiele.load(tmp_path / "a.contract").warnings[0]
    with pytest.raises(thiele.ThieleError, match="it is a library"):
        thiele.load(tmp_path / "bases.contract").value()
