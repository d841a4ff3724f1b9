"""On random specs, a stress equals the basis with that change written out, and `base` alone changes nothing."""

import re

import pytest
from generator import random_book, random_spec
from generator.bases import PERIODS
from support import contract

LAW = re.compile(r"sult|sssm|(makeham|gompertz|weibull|de_moivre)\(.*\)")
RESULTS = ("epv(loss{})", "reserve(2.3{})", "variance(claim{})")


def hazard_written_out(hazard, has_whole_ages):
    """A change to a hazard, and the hazard with it written out; None if the language has no way to write it."""
    kind, _, formula = hazard.partition(" ")
    if LAW.fullmatch(hazard):
        kind, formula = "force", f"mu({hazard})"
    if dated := re.fullmatch(r"probability (.*) at end of (\w+)", hazard):
        chance, times = dated[1], PERIODS[dated[2]]
        rate = f"min(1.1 * (1 - (1 - min({chance}, 1))^{times}), 1)"
        return "110% * base", f"probability 1 - (1 - {rate})^(1 / {times}) at end of {dated[2]}"
    if kind == "force":
        return "90% * base", f"force -ln(1 - 0.9 * (1 - exp(-({formula}))))"
    if kind == "survival":
        return "force 120% * base", f"survival ({formula})^1.2"
    if kind in ("rate", "probability"):
        return "base + 0.1% * year", f"{kind} min(({formula}) + 0.1% * year, 1)"
    is_table = re.fullmatch(r"[\w.]+", hazard)
    return ("115% * base", f"rate 115% * q({hazard})") if is_table and has_whole_ages else None


def line_written_out(line, has_whole_ages):
    """The stress's line for a line of the basis, and the line that should equal it."""
    if let := re.fullmatch(r"let (\w+) = (.*)", line):
        return f"{let[1]}: 105% * base", f"let {let[1]} = 105% * ({let[2]})"
    subject, _, formula = line.partition(": ")
    kind, _, rate = formula.partition(" ")
    if subject == "interest" and kind == "force":
        return "interest: base + 1%", f"interest: force ln(exp({rate}) + 1%)"
    if subject == "interest":
        return (
            "interest: base + 1%",
            f"interest: spot ({rate}) + 1%" if kind == "spot" else f"interest: ({formula}) + 1%",
        )
    changed = None if subject in ("fractional", "approximate") else hazard_written_out(formula, has_whole_ages)
    return (f"{subject}: {changed[0]}", f"{subject}: {changed[1]}") if changed else ("", line)


def by_life(lines, lives):
    """A stress of `mortality` reaches every life, so each is given a line of its own."""
    general = next((line for line in lines if line.startswith("mortality:")), None)
    if general is None:
        return lines
    lacking = [life for life in lives if not any(line.startswith(f"mortality of {life}:") for line in lines)]
    own = [general.replace("mortality:", f"mortality of {life}:") for life in lacking]
    return [*(line for line in lines if line != general), *own]


@pytest.mark.parametrize("seed", range(20))
def test_a_stress_equals_the_basis_written_out(seed):
    spec = random_spec(seed, without={"several_bases", "approximations", "profit_tests", "shows", "totals", "weekly"})
    block = re.search(r"basis pricing \{\n(.*?)\n\}", spec.text, re.DOTALL)
    lines = by_life([line.strip() for line in block[1].splitlines()], spec.model.lives)
    stress, basis = zip(*(line_written_out(line, "exact_ages" not in spec.features) for line in lines), strict=True)
    # A result that names its basis does not follow a stress, and here there is only one basis to name.
    text = spec.text.replace(", basis: pricing", "")
    stressed = contract(text + "stress shock {\n" + "\n".join(stress) + "\n}")
    priced = {name: stressed.eval(name) for name in spec.unknowns}
    written = contract(text.replace(block[1], "\n".join(basis)), **priced)
    tolerance = 1e-8 * sum(abs(written.eval(f"epv({label})")) for label in spec.labels)
    for result in RESULTS:
        expected = pytest.approx(written.eval(result.format("")), rel=1e-7, abs=tolerance)
        assert stressed.eval(result.format(", stress: shock")) == expected


@pytest.mark.parametrize("form", ["base", "force base + 0", "base * 1^elapsed"])
@pytest.mark.parametrize("seed", range(100, 104))
def test_base_alone_changes_nothing(seed, form):
    spec = random_spec(seed, without={"shows", "totals", "open_term", "weekly"})
    lines = [
        f"{subject}: {form}" for subject in ("interest", "mortality", *spec.model.decrements, *spec.model.transitions)
    ]
    lines += [f"{label}: base" for label in spec.labels if label not in spec.model.decrements]
    valued = contract(spec.text + "stress same {\n" + "\n".join(lines) + "\n}\ntotal epv(loss, stress: same) as same")
    tolerance = 1e-8 * sum(abs(valued.eval(f"epv({label})")) for label in spec.labels)
    for result in RESULTS:
        expected = pytest.approx(valued.eval(result.format("")), rel=1e-7, abs=tolerance)
        assert valued.eval(result.format(", stress: same")) == expected
    policies = valued.portfolio(random_book(spec, seed, 4)).policies
    assert policies["same"].to_list() == pytest.approx(policies["epv_loss"].to_list(), rel=1e-7, abs=100 * tolerance)
