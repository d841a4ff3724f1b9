"""The spec being written: its source of chance, the features that it may use, and its statements so far."""

import random
from collections.abc import Iterable
from dataclasses import dataclass

# With every feature off, a spec is a fixed term on one life under a law, with level interest and yearly payments.
FEATURES = {
    "several_lives": "two or three lives, with a status",
    "states": "a multi-state model",
    "cycles": "recovery, so that a state can be entered again",
    "decrements": "lapses and retirements",
    "exact_ages": "ages that are not whole, in the spec and in its books",
    "selection": "an age at selection before issue",
    "open_term": "no term",
    "broken_term": "a term that is not whole years",
    "tables": "built-in mortality tables",
    "own_tables": "a mortality table written in the spec",
    "force": "a hazard given as a force",
    "survival": "a hazard given as a survival function",
    "rate": "a hazard given as an independent yearly rate",
    "probability": "hazards given as dependent probabilities",
    "dated_moves": "a probability at the end of each period",
    "ratings": "an input that scales a hazard",
    "dependent_lives": "a hazard that tests another life",
    "improvement": "mortality improvement",
    "fractional": "a stated fractional assumption",
    "approximations": "Woolhouse's rules and claims acceleration",
    "varying_interest": "interest that changes with time",
    "force_of_interest": "interest given as a force",
    "spot": "spot rates",
    "elapsed": "formulas that read the time since the valuation date",
    "several_bases": "a second basis, which may extend the first",
    "frequent_payments": "payments more often than yearly",
    "weekly": "weekly payments",
    "continuous": "continuous payments",
    "immediate_claims": "claims paid at the moment of the event",
    "single_payments": "payments at issue, before it, at maturity or in one year",
    "windows": "clauses that limit the years of a cashflow",
    "conditions": "`while` clauses",
    "guarantees": "guaranteed payments",
    "varying_amounts": "amounts that change with time, age or state",
    "nonlinear_amounts": "amounts that are not linear in the inputs",
    "by_year": "`by year` bands",
    "lookups": "lookup tables",
    "lets": "named formulas",
    "basis_lets": "named formulas that differ by basis",
    "accounts": "a fund that rolls forward",
    "reserve_amounts": "amounts that read a reserve",
    "solves": "unknowns",
    "profit_tests": "a profit test",
    "shows": "`show` lines",
    "totals": "`total` lines",
    "in_force": "books with durations and states",
    "unwritten": "books with policies still to be written",
}


@dataclass(frozen=True)
class Input:
    """An input of the spec. A book takes its values from `choices`, or else from `low` to `high`."""

    name: str
    low: float = 0
    high: float = 0
    choices: tuple[float | str, ...] = ()


class Draft:
    """Every random choice goes through a draft, so that a seed settles the spec and `used` is complete."""

    def __init__(self, seed: int, allowed: Iterable[str]) -> None:
        self.random = random.Random(seed)
        self.allowed = frozenset(allowed)
        self.used: set[str] = set()
        self.inputs: dict[str, Input] = {}
        self.statements: list[str] = []

    def chance(self, probability: float) -> bool:
        return self.random.random() < probability

    def uses(self, feature: str, probability: float) -> bool:
        """Decide whether to use a feature here. The caller must use it if the answer is yes."""
        assert feature in FEATURES, feature
        is_used = self.chance(probability) and feature in self.allowed
        if is_used:
            self.used.add(feature)
        return is_used

    def pick(self, *options):
        return self.random.choice(options)

    def number(self, low: float, high: float, digits: int = 4) -> float:
        return round(self.random.uniform(low, high), digits)

    def add(self, statement: str) -> None:
        """Add a statement, unless the spec has it already."""
        if statement not in self.statements:
            self.statements.append(statement)

    def add_block(self, heading: str, lines: Iterable[str]) -> None:
        self.add("\n".join([f"{heading} {{", *(f"  {line}" for line in lines), "}"]))

    def ranged_input(self, name: str, low: float, high: float, digits: int = 0) -> str:
        """Declare a number the first time that it is needed, and return its name."""
        if name not in self.inputs:
            self.inputs[name] = Input(name, low, high)
            bounds = self.pick("", f" in {low}..", f" in {low}..{high}")
            self.add(f"input {name} = {self.number(low, high, digits):g}{bounds}")
        return name

    def chosen_input(self, name: str, *choices: float | str) -> str:
        """Declare an input with a list of choices the first time that it is needed, and return its name."""
        if name not in self.inputs:
            self.inputs[name] = Input(name, choices=choices)
            written = [f'"{choice}"' if isinstance(choice, str) else str(choice) for choice in choices]
            self.add(f"input {name} = {self.pick(*written)} in {', '.join(written)}")
        return name

    def sex(self) -> str:
        return self.chosen_input("sex", "M", "F")

    def cover(self) -> str:
        return self.ranged_input("cover", 10_000, 90_000)
