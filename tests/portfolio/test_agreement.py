"""A portfolio equals lifelib, and equals its policies valued one at a time."""

import re
import shutil
import zlib

import numpy as np
import polars as pl
import pytest
from generator import random_book, random_spec
from support import CASES, SPECS, contract

import thiele
from thiele.portfolio import batch

LIFELIB = CASES / "portfolio"
EVERY = [
    path for folder in (SPECS, CASES) for path in sorted(folder.rglob("*.contract")) if 'contract "' in path.read_text()
]
# A dated spec takes its durations from its dates, and is tested in test_dated_books.py.
EVERY = [path for path in EVERY if "\nissued " not in path.read_text()]
# Scenarios start at a book's valuation date, but at issue for `eval`. Such books are held to a loop in tests/scenarios.
EVERY = [path for path in EVERY if path.parent.name != "scenarios" and path.stem != "variable_annuity"]
# One that reads the time in a state needs a column for it, and is tested in test_time_in_state.py.
MARKOV_INCOME = SPECS.parent / "benchmarks/markov_income.contract"
READS_CLOCK = re.compile(r"time_in_state|\bentered\b|\bafter \d+ (weeks|months)")
EVERY = [*(path for path in EVERY if not READS_CLOCK.search(path.read_text())), MARKOV_INCOME]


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


def random_inputs(loaded, text, rng, size):
    """A column for each input, within the range or the choices that the text or a shared library gives it."""
    columns = {}
    text += "".join(library.read_text() for library in (SPECS / "shared").glob("*.contract"))
    for name, default in loaded.value().inputs.items():
        declared = re.search(rf"^input {name} = \S+ in (.*)", text, re.MULTILINE)
        if isinstance(default, str):
            columns[name] = rng.choice(re.findall(r'"(.*?)"', declared[1]), size)
        elif name == "policy_term":
            columns[name] = rng.choice([10, 15, 20], size)
        elif declared:
            low, high = map(int, re.match(r"(\d+)\.\.(\d+)", declared[1]).groups())
            columns[name] = rng.integers(low, high + 1, size).astype(float)
            if "age" in name:
                columns[name] = np.minimum(columns[name] + rng.choice([0, 0, 0.25, 0.37], size), high)
        else:
            columns[name] = default * rng.uniform(0.8, 1.2, size)
            columns[name] = np.rint(columns[name]) if "age" in name else columns[name]
    return columns


def book_of(inputs, months, states):
    return pl.DataFrame({**inputs, "duration_months": months, "state": states, "count": np.arange(len(months)) % 3 + 1})


def for_one_policy(formula, policy):
    """A book's formula, with the valuation date and the state that the book leaves unsaid."""
    at = f", at: {policy['duration_months']} / 12" if policy["duration_months"] else ""
    state = f", state: {policy['state']}"
    result = formula.partition("(")[0]
    if result in ("epv", "sd", "expected_time"):
        return f"{formula[:-1]}{at}{state})"
    if result in ("reserve", "surplus"):
        return f"{formula[:-1]}{state})"
    assert result == "net_premium", f"say how a book takes {formula}"
    return formula


def assert_alike(loaded, book, text="", sample=None, seen_later=None):
    """Every column of the book's output is what `eval` gives for the policy alone.

    `text` has the spec's `show` and `total` lines. `seen_later` is the spec from `with_a_valuation_date`, if needed.
    """
    found, summary = loaded.portfolio(book).policies, loaded.value()
    columns = {f"epv_{name}": ("total", f"epv({name})") for name in [*summary.epv, *summary.totals]}
    for word, formula, name in re.findall(r"^(show|total) (.*?)(?: as (\w+))?$", text, re.MULTILINE):
        columns[name or formula] = (word, formula)
    assert set(found.columns) == {"policy_id", *summary.unknowns, *columns}
    for row in sample or range(len(book)):
        policy, valued = book.row(row, named=True), found.row(row, named=True)
        inputs = {name: policy[name] for name in summary.inputs if name in policy}
        alone = loaded.with_inputs(**inputs)
        unknowns = {name: alone.eval(name) for name in summary.unknowns}
        assert {name: valued[name] for name in unknowns} == pytest.approx(unknowns, rel=1e-9), policy
        if seen_later:
            alone = seen_later.with_inputs(**inputs, **unknowns, months_gone=policy["duration_months"])
        expected = {
            name: alone.eval(for_one_policy(formula, policy)) * (policy["count"] if word == "total" else 1)
            for name, (word, formula) in columns.items()
        }
        size = max(abs(expected[f"epv_{label}"]) for label in summary.epv)
        for name, (_, formula) in columns.items():
            tolerance = 1e-9 if formula.startswith("expected_time") else 1e-9 * size
            assert valued[name] == pytest.approx(expected[name], rel=1e-9, abs=tolerance), (name, policy)


def with_a_valuation_date(path):
    """The spec rewritten so that `eval`, which counts from issue, sees its spot curve from `months_gone`."""
    for each in path.parent.glob("*.contract"):
        # The new rate, compounded from issue, gives the discount that the old one gives from the valuation date.
        rate = r"spot (1 + \1)^(max(elapsed, 0) / max(t, 1e-9)) - 1"
        text = re.sub(r"\bspot (curve.*)", rate, each.read_text()).replace("floor(elapsed)", "floor(max(elapsed, 0))")
        each.write_text(re.sub(r"\belapsed\b", "(t - months_gone / 12 + 1e-12)", text))
    path.write_text(path.read_text() + "input months_gone = 0\n")
    return thiele.load(path)


@pytest.mark.parametrize("original", EVERY, ids=lambda path: f"{path.parent.name}/{path.stem}")
@pytest.mark.sweep
def test_every_spec_with_random_inputs_durations_and_states(original, tmp_path):
    root = next(folder for folder in (SPECS, CASES, original.parent) if original.is_relative_to(folder))
    path = shutil.copytree(root, tmp_path / "specs") / original.relative_to(root)
    text = path.read_text() + "\nshow epv(loss) as each_loss\ntotal epv(benefits) as all_benefits\n"
    path.write_text(text)
    loaded, rng, size = thiele.load(path), np.random.default_rng(zlib.crc32(path.name.encode())), 12
    summary = loaded.value()
    months = rng.integers(0, 12 * min(summary.times[-1] + 1, 25), size) * rng.choice([0, 1, 1, 1], size)
    names = list(summary.probability_by_state)
    states = rng.choice(names[:1] * 3 + names, size)
    book = book_of(random_inputs(loaded, text, rng, size), months, states)
    seen_later = with_a_valuation_date(path) if original.parent == LIFELIB else None
    assert_alike(loaded, book, text, seen_later=seen_later)


@pytest.mark.parametrize("seed", range(20))
@pytest.mark.sweep
def test_random_specs_and_books(seed):
    # `eval` has no valuation date but issue, and the generator's own shows are more than `for_one_policy` knows.
    spec = random_spec(seed, without={"spot", "elapsed", "unwritten", "shows", "totals"})
    shows = f"show sd(loss)\nshow expected_time({spec.model.in_force[0]})\ntotal epv(claim) as claims\n"
    assert_alike(contract(spec.text + shows), random_book(spec, seed, 4), shows)


ON_SPOT_RATES = """
input hazard = 0.02
life x aged 40
term 6 years
benefits {
  claim: 1_000 on death at end of year
  maturity: 700 at maturity
}
premiums { regular: 30 quarterly in advance }
expenses { renewal: 5 * 1.03^elapsed yearly in advance }
basis market {
  interest: spot 2% + 0.5% * elapsed
  mortality: force hazard
}
"""


def spot_values_by_hand(hazard, months):
    def alive(month):
        return np.exp(-hazard * max(month - months, 0) / 12)

    def discount(month):
        elapsed = (month - months) / 12
        return (1.02 + 0.005 * elapsed) ** -elapsed

    quarters = [month for month in range(0, 72, 3) if month >= months]
    anniversaries = [month for month in quarters if month % 12 == 0]
    year_ends = [month for month in range(12, 73, 12) if month > months]
    return {
        "epv_claim": sum(1_000 * (alive(end - 12) - alive(end)) * discount(end) for end in year_ends),
        "epv_maturity": 700 * alive(72) * discount(72),
        "epv_regular": sum(30 * alive(due) * discount(due) for due in quarters),
        "epv_renewal": sum(5 * 1.03 ** ((due - months) / 12) * alive(due) * discount(due) for due in anniversaries),
    }


def test_a_book_in_force_takes_spot_rates_from_its_valuation_date():
    policies = [(hazard, months) for hazard in (0.02, 0.11) for months in (0, 1, 12, 17, 30, 48, 71, 72)]
    book = pl.DataFrame(policies, schema=["hazard", "duration_months"], orient="row")
    found = contract(ON_SPOT_RATES).portfolio(book).policies
    for policy, valued in zip(policies, found.iter_rows(named=True), strict=True):
        expected = spot_values_by_hand(*policy)
        assert {name: valued[name] for name in expected} == pytest.approx(expected, rel=1e-10), policy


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
    ("term", "lapse"),
    [(10, "force 0.05 / rating"), (80, "rate 2%"), (10, "force (if rating > 1.5 then 0.1 else 0)")],
    ids=["smooth", "rates stop at 1", "a test of the rating"],
)
def test_a_rating_that_differs_for_each_policy(term, lapse):
    rng, size = np.random.default_rng(term), 400
    inputs = {
        "rating": rng.uniform(0.5, 4, size),
        "cover": rng.uniform(500, 2_000, size),
        "entry": rng.choice([30.0, 55], size),
    }
    loaded = contract(RATED.format(term=term, lapse=lapse))
    assert_alike(loaded, book_of(inputs, rng.choice([0, 30], size), np.full(size, "x")), sample=range(0, size, 25))


def test_many_policies_in_slices_and_their_cashflows():
    loaded, rng, size = thiele.load(SPECS / "endowment.contract"), np.random.default_rng(1), 125_001
    inputs = {"issue_age": rng.integers(18, 71, size) - 0.0, "sum_assured": rng.uniform(1e4, 1e5, size)}
    book = book_of(inputs, rng.integers(0, 250, size), np.full(size, "x"))
    assert_alike(loaded, book, sample=[0, 62_500, size - 1])


@pytest.mark.parametrize("step", ["yearly", "monthly"])
@pytest.mark.parametrize("name", ["markov_income", "deferred_annuity", "unit_linked", "with_profits"])
def test_with_no_interest_the_cashflows_sum_to_the_present_values(name, step, tmp_path):
    specs = shutil.copytree(SPECS, tmp_path / "specs")
    shutil.copy(MARKOV_INCOME, specs)
    for path in specs.rglob("*.contract"):
        path.write_text(re.sub(r"interest: .*", "interest: 0", path.read_text()))
    path, rng = tmp_path / f"specs/{name}.contract", np.random.default_rng(2)
    loaded = thiele.load(path)
    inputs = random_inputs(loaded, path.read_text(), rng, 9)
    frame = pl.DataFrame({**inputs, "duration_months": rng.integers(-20, 200, 9)})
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
