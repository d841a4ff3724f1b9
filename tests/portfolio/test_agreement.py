"""A portfolio equals lifelib, and equals its policies valued one at a time."""

import re
import shutil
import zlib

import numpy as np
import polars as pl
import pytest
from support import CASES, SPECS, contract

import thiele
from thiele.portfolio import batch, stand_ins

LIFELIB = CASES / "portfolio"
EVERY = [
    path for folder in (SPECS, CASES) for path in sorted(folder.rglob("*.contract")) if 'contract "' in path.read_text()
]


@pytest.fixture(autouse=True)
def never_halved(monkeypatch):
    """A batch that fails is halved down to single policies, which would hide a fault in the shared path."""
    monkeypatch.setattr(batch, "_halved", lambda *_: pytest.fail("the batch failed as a whole"))


@pytest.mark.parametrize(("model", "loss"), [("new_business", -14_489_630.53), ("in_force", -215_146_132.07)])
def test_lifelib(model, loss):
    run = thiele.load(LIFELIB / f"{model}.contract").portfolio(LIFELIB / f"{model}.csv", step="monthly")
    assert round(run.totals["epv_loss"], 2) == loss
    policies, months = (pl.read_csv(LIFELIB / f"{model}.{part}.csv") for part in ("expected", "expected_cashflows"))
    assert months.row(-1)[1:] == (0, 0, 0)  # lifelib runs one month past the last payment.
    for found, expected in ((run.policies, policies), (run.cashflows, months[:-1])):
        np.testing.assert_allclose(found.select(expected.columns).cast(float), expected, rtol=0, atol=1e-3)


def random_inputs(program, rng, size):
    columns = {}
    for name, declared in program.inputs.items():
        if declared.choices:
            columns[name] = rng.choice(declared.choices, size)
        elif name == "policy_term":
            columns[name] = rng.choice([10, 15, 20], size)
        elif np.isfinite(declared.low):
            columns[name] = rng.integers(declared.low, declared.high + 1, size) - 0.0
            if "age" in name:
                columns[name] = np.minimum(columns[name] + rng.choice([0, 0, 0.25, 0.37], size), declared.high)
        else:
            columns[name] = declared.default * rng.uniform(0.8, 1.2, size)
            columns[name] = np.rint(columns[name]) if "age" in name else columns[name]
    return columns


def assert_alike(loaded, inputs, months, states, sample):
    program = loaded._valuation.program
    counts = np.arange(len(months)) % 3 + 1
    frame = pl.DataFrame({**inputs, "duration_months": months, "state": states, "count": counts})
    found = loaded.portfolio(frame).policies
    for row in sample:
        alone = loaded.with_inputs(**{name: values[row].item() for name, values in inputs.items()})
        if "spot" in "".join(source.text for source in program.sources) and months[row]:
            # `eval` has no valuation date of its own to take spot rates from.
            expected = (
                loaded.portfolio(frame[int(row)]).policies.select(f"epv_{label}" for label in program.cashflows).row(0)
            )
        else:
            where = (f", at: {months[row]} / 12" if months[row] else "") + f", state: {states[row]}"
            expected = [counts[row] * alone.eval(f"epv({label}{where})") for label in program.cashflows]
        got = [found[f"epv_{label}"][int(row)] for label in program.cashflows]
        np.testing.assert_allclose(
            got, expected, rtol=0, atol=1e-9 * np.abs(expected).max(), err_msg=str(frame[int(row)])
        )
        for name in program.unknowns:
            assert found[name][int(row)] == pytest.approx(alone.eval(name), rel=1e-9)


@pytest.mark.parametrize("path", EVERY, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_every_spec_with_random_inputs_durations_and_states(path):
    loaded, rng, size = thiele.load(path), np.random.default_rng(zlib.crc32(path.name.encode())), 12
    program = loaded._valuation.program
    years = min(loaded.value().times[-1] + 1, 25)
    months = rng.integers(0, 12 * years, size) * rng.choice([0, 1, 1, 1], size)
    states = rng.choice([state.name for state in program.model.states[:1] * 3 + program.model.states], size)
    assert_alike(loaded, random_inputs(program, rng, size), months, states, range(size))


RATED = """
input rating = 1
input cover = 1_000
input entry = 40
life x aged entry
decrements lapse
term {term} years
benefits {{
  claim: by year {{ 1: cover / 2, 2..: cover + rating * year }} on death immediately
  cash: (if t < 2.5 then 0 else -cover / 10) on lapse at end of quarter
  bonus: max(cover, 900 * year) at end of year 2
}}
premiums {{
  regular: P * 1.02^(year - 1) monthly in advance
}}
basis b {{
  interest: 4%
  mortality: rate rating * q(am92)
  lapse: {lapse}
}}
solve P by equivalence
"""


@pytest.mark.parametrize(
    ("term", "lapse", "is_interpolated"),
    [(10, "force 0.05 / rating", True), (80, "rate 2%", True), (10, "force (if rating > 1.5 then 0.1 else 0)", False)],
    ids=["smooth", "rates stop at 1", "a test of the rating"],
)
def test_a_rating_that_differs_for_each_policy(term, lapse, is_interpolated, monkeypatch):
    fits, fitted = [], stand_ins.StandIns.fitted
    monkeypatch.setattr(
        stand_ins.StandIns, "fitted", lambda self, values: fits.append(self.smooth) or fitted(self, values)
    )
    rng, size = np.random.default_rng(term), 400
    inputs = {
        "rating": rng.uniform(0.5, 4, size),
        "cover": rng.uniform(500, 2_000, size),
        "entry": rng.choice([30.0, 55], size),
    }
    loaded = contract(RATED.format(term=term, lapse=lapse))
    assert_alike(loaded, inputs, rng.choice([0, 30], size), np.full(size, "x"), range(0, size, 25))
    assert ("rating" in fits) == is_interpolated


def test_many_policies_in_slices_and_their_cashflows():
    loaded, rng, size = thiele.load(SPECS / "endowment.contract"), np.random.default_rng(1), 125_001
    inputs = {"issue_age": rng.integers(18, 71, size) - 0.0, "sum_assured": rng.uniform(1e4, 1e5, size)}
    assert_alike(loaded, inputs, rng.integers(0, 250, size), np.full(size, "x"), [0, 62_500, size - 1])


@pytest.mark.parametrize("step", ["yearly", "monthly"])
@pytest.mark.parametrize("name", ["income_protection", "deferred_annuity", "unit_linked", "with_profits"])
def test_with_no_interest_the_cashflows_sum_to_the_present_values(name, step, tmp_path):
    for path in shutil.copytree(SPECS, tmp_path / "specs").rglob("*.contract"):
        path.write_text(re.sub(r"interest: .*", "interest: 0", path.read_text()))
    loaded, rng = thiele.load(tmp_path / f"specs/{name}.contract"), np.random.default_rng(2)
    frame = pl.DataFrame(
        {**random_inputs(loaded._valuation.program, rng, 9), "duration_months": rng.integers(-20, 200, 9)}
    )
    run = loaded.portfolio(frame, step=step)
    for label in run.cashflows.columns[1:]:
        assert run.cashflows[label].sum() == pytest.approx(run.totals[f"epv_{label}"], rel=1e-9, abs=1e-6)


def test_shows_are_taken_at_the_valuation_date_and_an_unanswered_one_is_blank():
    text = (CASES / "profit/ten_year_term.contract").read_text()
    loaded = contract(
        text + "show epv(claim) as claims\nshow payback\nshow irr\nshow sd(loss)\ntotal dsar(year) as strain"
    )
    run = loaded.portfolio(
        pl.DataFrame({"premium": [1_500, 1_450, 1_500], "duration_months": [0, 0, 36], "count": [1, 1, 2]})
    )
    assert run.policies["payback"].to_list() == [9, None, 9]
    assert "never pays back" in run.warnings[0]
    assert run.policies["irr"][1] == pytest.approx(loaded.with_inputs(premium=1_450).eval("irr"))
    wanted = [loaded.eval(formula) for formula in ("epv(claim, at: 3)", "sd(loss, at: 3)", "2 * dsar(4)")]
    assert run.policies.select("claims", "sd(loss)", "strain").row(2) == pytest.approx(wanted)


def test_a_policy_that_is_unwritten_ended_or_dead_has_no_strain_or_reserve():
    loaded = contract(
        (SPECS / "endowment.contract").read_text() + "total dsar(year) as strain\ntotal asset_share(t) as fund"
    )
    frame = pl.DataFrame({"duration_months": [-13, 300, 24, 24], "state": ["x", "x", "not x", "x"]})
    found = loaded.portfolio(frame).policies
    assert found["strain"].to_list() == pytest.approx([0, 0, 0, loaded.eval("dsar(3)")])
    assert found["fund"][:2].to_list() == [0, 0]


def test_a_policy_still_to_be_written_is_discounted_back():
    run = thiele.load(SPECS / "endowment.contract").portfolio(pl.DataFrame({"duration_months": [-18]}))
    assert run.totals["epv_benefits"] == pytest.approx(37_915.82 / 1.05**1.5, abs=0.005)
    assert run.cashflows["regular"][:2].round(2).to_list() == [0, 3_261.09]
