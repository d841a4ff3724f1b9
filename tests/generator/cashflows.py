"""What is paid: amounts, timings and clauses, with the accounts and unknowns that the amounts read."""

from dataclasses import dataclass, field

from generator.bases import PERIODS
from generator.draft import Draft
from generator.models import Model

POINTS = ("start", "middle", "end")


@dataclass
class Cashflows:
    """The lines of each group by label, and what they need from the rest of the spec."""

    groups: dict[str, dict[str, str]]
    basis_lets: dict[str, tuple[float, float]] = field(default_factory=dict)
    unknowns: list[str] = field(default_factory=list)
    has_account: bool = False

    @property
    def labels(self) -> list[str]:
        return [label for lines in self.groups.values() for label in lines]


def random_cashflows(draft: Draft, model: Model, bases: list[str]) -> Cashflows:
    """Every contract has a `claim` and a `regular` premium. The premium is `P`, an unknown or an input."""
    flows = Cashflows({"benefits": {}, "premiums": {}, "expenses": {}, "charges": {}})
    if draft.uses("solves", 0.7):
        flows.unknowns.append("P")
    else:
        draft.ranged_input("P", 500, 4_000)
    _add_benefits(draft, model, flows)
    _add_premiums(draft, model, flows)
    _add_expenses(draft, model, flows)
    if model.has_term and draft.uses("accounts", 0.18):
        _add_account(draft, model, flows)
    if model.has_term and draft.uses("reserve_amounts", 0.12):
        _add_reserve_amount(draft, model, flows, bases)
    for group, lines in flows.groups.items():
        if lines:
            draft.add_block(group, [f"{label}: {line}" for label, line in lines.items()])
    return flows


def _add_benefits(draft: Draft, model: Model, flows: Cashflows) -> None:
    benefits, cover = flows.groups["benefits"], draft.cover()
    benefits["claim"] = f"{_amount(draft, model, cover)} {_claim_timing(draft, model, model.events[0])}"
    if len(model.events) > 1 and draft.chance(0.5):
        timing = _claim_timing(draft, model, draft.pick(*model.events[1:]))
        benefits["lump_sum"] = f"{_amount(draft, model, f'{cover} / 5')} {timing}{_window(draft, model)}"
    if draft.chance(0.6):
        benefits["income"] = _income(draft, model)
    for decrement in model.decrements:
        if draft.chance(0.7):
            amount = "40% * P * t" if draft.uses("varying_amounts", 0.3) else _amount(draft, model, f"{cover} / 50")
            benefits[f"{decrement}_value"] = f"{amount} {_claim_timing(draft, model, decrement)}"
    if model.has_term and draft.uses("single_payments", 0.5):
        benefits["maturity"] = f"{_amount(draft, model, f'{cover} / 2')} at maturity"
    if draft.uses("single_payments", 0.2):
        timing = f"at {draft.pick(*POINTS)} of year {draft.pick(1, 2, 3, 4)}"
        benefits["gift"] = f"{_amount(draft, model, f'{cover} / 10')} {timing}"


def _income(draft: Draft, model: Model) -> str:
    line = f"{_amount(draft, model, f'{draft.cover()} / 40')} {_regular_timing(draft, model)}{_window(draft, model)}"
    if draft.uses("conditions", 0.7 if len(model.in_force) > 1 else 0.15):
        after_death = model.ended[:1] if model.has_term and not model.transitions else []
        line += f" while {draft.pick(*model.in_force, *model.in_force[1:], *after_death)}"
    if draft.uses("guarantees", 0.25):
        line += f" guaranteed {draft.pick(1, 2, 2.5, 3)} years"
    return line


def _add_premiums(draft: Draft, model: Model, flows: Cashflows) -> None:
    amount = "P * 1.02^(year - 1)" if draft.uses("varying_amounts", 0.15) else "P"
    line = f"{amount} {_regular_timing(draft, model)}"
    if draft.uses("windows", 0.25):
        line += draft.pick(" for 3 years", " in years 1..4")
    if len(model.in_force) > 1 and draft.uses("conditions", 0.7):
        line += f" while {model.in_force[0]}"
    flows.groups["premiums"]["regular"] = line
    if draft.uses("single_payments", 0.12):
        flows.groups["premiums"]["deposit"] = f"{draft.cover()} / 500 at issue"
    if draft.chance(0.12):
        flows.groups["charges"]["fee"] = f"2 {_regular_timing(draft, model)}"


def _add_expenses(draft: Draft, model: Model, flows: Cashflows) -> None:
    expenses = flows.groups["expenses"]
    if draft.uses("single_payments", 0.6):
        amount = "150 + 20% * P"
        if flows.unknowns and draft.chance(0.15):
            draft.add(f"solve allowance so that allowance * epv(claim) = 0.5% * epv(claim)^2 + {draft.cover()}")
            flows.unknowns.append("allowance")
            amount = "allowance"
        expenses["initial"] = f"{amount} {draft.pick('at issue', 'before issue')}"
    if draft.chance(0.6):
        amount = draft.pick("12", "3% * P", "5 + 2% * P")
        if draft.uses("basis_lets", 0.6):
            flows.basis_lets |= {"upkeep": (5, 30), "inflation": (0, 0.015)}
            amount = f"upkeep * (1 + inflation)^{'elapsed' if draft.uses('elapsed', 0.4) else 't'}"
        expenses["renewal"] = f"{amount} {_regular_timing(draft, model)}{_window(draft, model)}"
    if draft.chance(0.2):
        expenses["handling"] = f"200 {_claim_timing(draft, model, model.events[0])}"


def _add_account(draft: Draft, model: Model, flows: Cashflows) -> None:
    step, period = ("monthly", "month") if draft.uses("frequent_payments", 0.3) else ("yearly", "year")
    growth = "4%"
    if draft.uses("basis_lets", 0.6):
        flows.basis_lets["growth"] = (0.01, 0.06)
        growth = "growth"
    share = "by year { 1: 30%, 2..: 50% }" if draft.uses("by_year", 0.5) else "40%"
    paid_in = draft.pick(f"{draft.cover()} / 20", f"{draft.cover()} / 20", "P / 4")
    lines = [
        f"opening: {draft.pick(0, 500)}",
        f"bought: {share} * {paid_in} / {PERIODS[period]}",
        f"grown: (opening + bought) * (1 + {growth})^(1 / {PERIODS[period]})",
        f"levy: 1% * grown / {PERIODS[period]}",
        "closing: grown - levy",
    ]
    draft.add_block(f"account fund {step}", lines)
    payout = f"max(fund, {draft.cover()} / 15)" if draft.uses("nonlinear_amounts", 0.5) else "fund"
    event = draft.pick(model.events[0], *model.decrements)
    flows.groups["benefits"]["fund_value"] = f"{payout} {_claim_timing(draft, model, event)}"
    flows.groups["charges"]["management"] = f"fund.levy {step} in arrears"
    flows.has_account = True


def _add_reserve_amount(draft: Draft, model: Model, flows: Cashflows, bases: list[str]) -> None:
    """The reserve is on the last basis, so with only one it is the very reserve being found."""
    kind = draft.pick("reserve", "reserve", "net_reserve")
    amount = f"{draft.pick(50, 90)}% * {kind}(t, basis: {bases[-1]})"
    event = draft.pick(*model.decrements or model.events[:1])
    flows.groups["benefits"]["refund"] = f"{amount} on {event} at end of year"


def _amount(draft: Draft, model: Model, size: str) -> str:
    """An amount of about `size`."""
    amount = size
    if draft.uses("nonlinear_amounts", 0.12):
        amount = draft.pick(f"max({size}, 400 * year)", f"round({size}, -2)", f"min({size}, 30_000 + 2_000 * t)")
    if draft.uses("lookups", 0.12):
        draft.add_block("table scales", ["sex factor extra", "M 1.1 40", "F 0.95 25"])
        amount = f"({amount} * scales({draft.sex()}) + scales.extra(sex))"
    if draft.uses("by_year", 0.15):
        amount = f"by year {{ 1: {amount} / 2, 2..3: {amount}, 4..: 1.1 * {amount} }}"
    if draft.uses("varying_amounts", 0.35):
        amount = f"{amount} * {_pattern(draft, model)}"
    if draft.uses("lets", 0.2):
        name = f"amount_{len(draft.statements)}"
        draft.add(f"let {name} = {amount}")
        return name
    return amount


def _pattern(draft: Draft, model: Model) -> str:
    """A factor of about 1 that changes over the policy's life."""
    patterns = [
        "1.01^t",
        "1.015^(year - 1)",
        "(1 + floor(t) / 20)",
        "(1 + ceil(t) / 30)",
        "(if t < 2.5 then 1 else 0.8)",
        "max(1 - t / 7, 0.3)",
        "(1 + abs(min(t, 9) - 3.2) / 10)",
        "ln(3 + t)",
        "normal(normal_inverse(0.8) + t / 10)",
        f"(if {model.in_force[0]} then 1 else 1.25)",
    ]
    if model.lives:
        patterns += ["age / 60", f"sqrt({model.lives[-1]}.age / 50)"]
    if model.has_term:
        patterns.append("(1 + month / 200)")
    return draft.pick(*patterns)


def _regular_timing(draft: Draft, model: Model) -> str:
    if draft.uses("continuous", 0.15):
        return "per year continuously"
    frequency = "yearly"
    if model.has_term and draft.uses("weekly", 0.02):
        frequency = "weekly"
    elif draft.uses("frequent_payments", 0.45 if model.has_term else 0.15):
        frequency = draft.pick("half_yearly", "quarterly", "monthly")
    instalments = "per year " if frequency == "weekly" or draft.chance(0.6) else ""
    return f"{instalments}{frequency} in {draft.pick('advance', 'advance', 'arrears')}"


def _claim_timing(draft: Draft, model: Model, event: str) -> str:
    if draft.uses("immediate_claims", 0.35):
        return f"on {event} immediately"
    period = draft.pick(*PERIODS) if model.has_term and draft.uses("frequent_payments", 0.4) else "year"
    return f"on {event} at {draft.pick('end', 'end', *POINTS)} of {period}"


def _window(draft: Draft, model: Model) -> str:
    if not draft.uses("windows", 0.4):
        return ""
    windows = ["in year 2", "in years 2..4", "in years 3..", "for 3 years", "for 2.5 years"]
    windows.append("in years 2.. for 2 years")
    if model.lives:
        windows += ["from age floor(age_x) + 2", "until age floor(age_x) + 4", "from age age_x + 1.5 for 2 years"]
    return f" {draft.pick(*windows)}"
