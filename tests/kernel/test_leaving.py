"""What a kernel cannot value goes to the general path, which gives the same errors and warnings as it always does."""

import numpy as np
import polars as pl
import pytest
from kernel_support import assert_agree, reasons, valued
from support import contract

from thiele import cli
from thiele.errors import ThieleError

TERM = """
input issue_age = 40
input extra = 0.01
input cover = 1_000
life x aged issue_age
term 5 years
benefits { claim: cover on death at end of year }
basis b {
  interest:  4%
  mortality: rate 0.01 + extra * t
}
"""


def book(size=3_000, **columns):
    ages, extras = np.linspace(30, 60, size), np.linspace(0, 0.02, size)
    return pl.DataFrame({"issue_age": ages, "extra": extras, "duration_months": np.arange(size) % 11, **columns})


def with_extra(policies, extras):
    return policies.with_columns(policies["extra"].scatter(list(extras), list(extras.values())))


def test_faulty_policies_get_the_general_paths_error_and_no_other_is_blamed():
    policies, errors = with_extra(book(), {1_234: -0.004, 2_999: 0.3}), []
    for kernels in ("auto", "never"):
        with pytest.raises(ThieleError) as raised:
            valued(contract(TERM), policies, kernels)
        errors.append(str(raised.value))
    assert errors[0] == errors[1]
    assert "2 of 3,000 rows cannot be valued" in errors[0]


def test_a_policy_that_leaves_spoils_no_other():
    """A force that is infinite at issue can be integrated only by the general path."""
    spec = TERM.replace("rate 0.01 + extra * t", "force 0.01 / sqrt(t + extra)")
    policies = with_extra(book(24, duration_months=np.zeros(24)).with_columns(pl.col("extra") + 0.5), {7: 0.0})
    assert_agree(contract(spec), policies, left={"a rate or an amount that changes too fast": 1})


def test_an_overdrawn_account_warns():
    account = "account fund yearly {\n  opening: 0\n  closing: opening + 10 - 1_000 * extra\n}\n"
    spec = contract(TERM.replace("claim: cover", "claim: cover + fund") + account)
    (run, found), (_, wanted) = (valued(spec, book(20), kernels) for kernels in ("always", "never"))
    assert (run.outputs.tallies["compiled"], reasons(run)) == (20, {})
    assert found.warnings == wanted.warnings
    assert any("`fund`" in warning for warning in found.warnings)
    assert valued(spec, book(20).head(5), "always")[1].warnings == ()


def test_the_summary_says_how_many_left_and_why(tmp_path, monkeypatch, capsys):
    (spec := tmp_path / "term.contract").write_text(TERM + "show sd(loss) as spread\n")
    book(12).write_csv(policies := tmp_path / "policies.csv")
    monkeypatch.setenv("THIELE_KERNELS", "always")
    monkeypatch.setattr("sys.argv", ["thiele", "portfolio", str(spec), str(policies)])
    with pytest.raises(SystemExit) as leaving:
        cli.run()
    assert not leaving.value.code
    (line,) = (line for line in capsys.readouterr().out.splitlines() if "`sd`" in line)
    assert "12" in line.split()


def test_a_setting_that_means_nothing_is_refused():
    with pytest.raises(ThieleError, match="auto, always or never"):
        valued(contract(TERM), book(3), "sometimes")
