"""Assumptions: interest, a hazard of some kind for each cause, and the lines that go with them."""

from generator.draft import Draft
from generator.models import Model

PERIODS = {"year": 1, "half_year": 2, "quarter": 4, "month": 12}


def add_bases(draft: Draft, model: Model, names: list[str], lets: dict[str, tuple[float, float]]) -> None:
    """Write a basis for each name. `lets` has the range of each number that every basis must define."""
    # A state cannot mix dependent probabilities with other kinds, so all of a spec's bases use them or none does.
    is_dependent = len(model.lives) < 2 and draft.uses("probability", 0.12)
    for name in names:
        lines = [f"interest: {_interest(draft, model)}", *_hazard_lines(draft, model, is_dependent)]
        lines += [f"let {let} = {draft.number(*limits)}" for let, limits in lets.items()]
        if draft.uses("fractional", 0.45):
            lines.append(f"fractional: {draft.pick('udd', 'constant_force', 'balducci')}")
        if draft.uses("approximations", 0.12):
            rules = draft.pick("woolhouse", "woolhouse3", "claims_acceleration", "woolhouse, claims_acceleration")
            lines.append(f"approximate: {rules}")
        if name != names[0] and draft.chance(0.6):
            replaced = [lines[0], *(line for line in lines[1:] if draft.chance(0.5))]
            draft.add_block(f"basis {name} extends {names[0]}", replaced)
        else:
            draft.add_block(f"basis {name}", lines)


def _interest(draft: Draft, model: Model) -> str:
    level = f"{draft.number(2, 7, 2)}%"
    if draft.uses("spot", 0.12):
        by_year = draft.uses("by_year", 0.3)
        return f"spot {_bands(level, '4%')}" if by_year else f"spot {level} - 1.5% * exp(-elapsed / 4)"
    if draft.uses("force_of_interest", 0.12):
        return f"force {level} + 0.01 / (1 + t)" if draft.uses("varying_interest", 0.5) else f"force {level}"
    if draft.uses("varying_interest", 0.25):
        if draft.uses("by_year", 0.4):
            return _bands(level, "3%")
        clock = "elapsed" if draft.uses("elapsed", 0.3) else "t"
        return draft.pick(f"if {clock} < 2.5 then {level} else 3%", f"{level} + 0.1% * min({clock}, 5)")
    unusual = ["0", "-0.5%"] if model.has_term else []
    return draft.pick(*[level] * 8, f"effective({level}, 12)", f"nominal({level}, 4)", *unusual)


def _bands(first: object, later: object) -> str:
    return f"by year {{ 1..2: {first}, 3..: {later} }}"


def _hazard_lines(draft: Draft, model: Model, is_dependent: bool) -> list[str]:
    lines = []
    for transition in model.transitions:
        # With no term, deaths must be quick enough to end the projection.
        is_heavy = transition == "sick -> healthy" or (transition.endswith("dead") and not model.has_term)
        if model.lives and transition == "healthy -> dead" and model.has_term and draft.chance(0.5):
            lines.append(f"{transition}: {_mortality(draft, model, is_dependent)}")
        else:
            level = draft.number(0.25, 0.4) if is_heavy else draft.number(0.01, 0.08)
            lines.append(f"{transition}: {_hazard(draft, model, level, is_dependent)}")
    if not model.transitions:
        lines.append(f"mortality: {_mortality(draft, model, is_dependent)}")
        if "y" in model.lives and draft.uses("dependent_lives", 0.25):
            lines.append("mortality of y: force (if x then 1 else 1.4) * mu(sult)")
        elif "y" in model.lives and draft.chance(0.6):
            lines.append(f"mortality of y: {_mortality(draft, model, is_dependent)}")
    for decrement in model.decrements:
        if draft.chance(0.93):
            lines.append(f"{decrement}: {_hazard(draft, model, draft.number(0.02, 0.1), is_dependent)}")
    return lines


def _hazard(draft: Draft, model: Model, level: float, is_dependent: bool) -> str:
    """A hazard of about `level` a year."""
    if draft.uses("dated_moves", 0.22):
        period = draft.pick(*PERIODS) if model.has_term else "year"
        return f"probability {_shaped(draft, level)} / {PERIODS[period]} at end of {period}"
    if is_dependent:
        return f"probability {_shaped(draft, level)}"
    if draft.uses("survival", 0.12):
        return "survival " + draft.pick(f"exp(-{level} * t)", f"exp(-{level} * t) / (1 + 0.02 * t)")
    if draft.uses("rate", 0.4):
        return f"rate {_shaped(draft, level)}"
    if draft.uses("force", 1):
        if model.lives and model.has_term and draft.chance(0.4):
            return f"force {level} * exp(0.03 * (age - 55))"
        return f"force {_shaped(draft, level)}"
    return f"makeham({level}, 1e-6, 1.05)" if model.lives else f"force {level}"


def _shaped(draft: Draft, level: float) -> str:
    if draft.uses("by_year", 0.25):
        return _bands(round(1.2 * level, 5), level)
    if draft.uses("lookups", 0.12):
        draft.add_block("table wear", ["band factor", "1 1.2", "2 1.1", "3 0.9"])
        return f"{level} * wear(min(year, 3))"
    if draft.uses("ratings", 0.12):
        return f"{level} * sqrt({_rating(draft)})"
    if draft.uses("elapsed", 0.08):
        return f"{level} * (if elapsed < 1 then 1.2 else 1)"
    return draft.pick(f"{level}", f"{level}", f"{level} * (1 + 0.02 * min(t, 6))")


def _rating(draft: Draft) -> str:
    return draft.ranged_input("rating", 0.8, 1.6, 3)


def _mortality(draft: Draft, model: Model, is_dependent: bool) -> str:
    if is_dependent:
        return f"probability min({draft.number(0.8, 1.5, 2)} * q({_law(draft, model)}), 0.45)"
    if draft.uses("rate", 0.25):
        multiple = _rating(draft) if draft.uses("ratings", 0.5) else draft.pick("100%", "110%", "1.5")
        rate = f"q({_table_or_law(draft, model)}{draft.pick('', '', ', rated: 3', ', rated: -2')})"
        if model.has_term and draft.uses("improvement", 0.3):
            rate += f" * improvement({_improvement_scale(draft)}, from: 2020, to: 2025 + year)"
        return f"rate {multiple} * {rate}"
    if draft.uses("force", 0.15):
        multiple = _rating(draft) if draft.uses("ratings", 0.5) else "1.1"
        return f"force {multiple} * mu({_law(draft, model)}){draft.pick('', ' + 0.002')}"
    if draft.uses("survival", 0.08):
        return draft.pick("survival (1 - age / 110)^2", "survival exp(-(age / 85)^7)")
    if model.has_term and len(model.lives) == 1 and draft.uses("dated_moves", 0.08):
        return f"probability q({_table_or_law(draft, model)}) at end of year"
    if draft.chance(0.15):
        return f'if {draft.sex()} == "M" then {_table_or_law(draft, model)} else {_table_or_law(draft, model)}'
    return _table_or_law(draft, model)


def _improvement_scale(draft: Draft) -> str:
    if not draft.uses("own_tables", 0.3):
        return "1.5%"
    draft.add_block("table scale", ["age rate", *(f"{age} {(85 - age) / 2_500}" for age in range(30, 86))])
    return "scale"


def _table_or_law(draft: Draft, model: Model) -> str:
    if draft.uses("own_tables", 0.06):
        rows = [f"{age} {0.0006 * 1.09 ** (age - 25):.5f}" for age in range(25, 96)]
        draft.add_block("table own closed", ["x qx", *rows])
        return "own"
    if draft.uses("tables", 0.55):
        return draft.pick("am92", "am92", "af92", "am92.ultimate", "pma92c20", "elt15_males", "ilt")
    return _law(draft, model)


def _law(draft: Draft, model: Model) -> str:
    laws = ["sult", "sssm", "makeham(0.0005, 4e-5, 1.095)", "gompertz(6e-5, 1.09)", "weibull(2e-11, 5)"]
    return draft.pick(*laws, "de_moivre(105)") if model.has_term else draft.pick(*laws)
