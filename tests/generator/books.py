"""Random books of policies for a random spec."""

import random

import polars as pl

from generator.draft import Input
from generator.specs import Spec


def random_book(spec: Spec, seed: int, size: int) -> pl.DataFrame:
    """A frame of policies, with a column for every input. Some are past their term, or in a state that has ended."""
    chance = random.Random(seed)
    columns = {"policy_id": [f"P{number:05}" for number in range(size)]}
    for declared in spec.inputs:
        columns[declared.name] = _input_values(spec, declared, chance, size)
    columns["count"] = chance.choices([1, 1, 2, 5], k=size)
    if "in_force" in spec.allowed:
        durations = [_duration(spec, chance) for _ in range(size)]
        start = spec.model.in_force[0]
        states = [start] * 3 + spec.model.in_force * 2 + [chance.choice(spec.model.ended)]
        columns["duration_months"] = durations
        columns["state"] = [chance.choice(states) if months > 0 else start for months in durations]
    return pl.DataFrame(columns)


def _input_values(spec: Spec, declared: Input, chance: random.Random, size: int) -> list[float | str]:
    if declared.choices:
        return chance.choices(declared.choices, k=size)
    values = [chance.uniform(declared.low, declared.high) for _ in range(size)]
    if declared.name.startswith("age_") and not ("exact_ages" in spec.allowed and chance.random() < 0.6):
        values = [float(round(value)) for value in values]
    # Policies that agree in an input can share work, so some books have only a few values of it.
    return chance.choices(values[:3], k=size) if chance.random() < 0.3 else values


def _duration(spec: Spec, chance: random.Random) -> int:
    kind = chance.random()
    if kind < 0.08 and "unwritten" in spec.allowed:
        return chance.randint(-18, -1)
    if kind < 0.25:
        return 0
    if kind < 0.5:
        return 12 * chance.randint(1, 6)
    return chance.randint(1, 66)
