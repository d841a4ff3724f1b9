"""A whole random spec, put together from a model, cashflows, bases and results."""

from collections.abc import Collection
from dataclasses import dataclass

from generator.bases import add_bases
from generator.cashflows import random_cashflows
from generator.draft import FEATURES, Draft, Input
from generator.models import Model, random_model
from generator.results import Results


@dataclass(frozen=True)
class Spec:
    """A spec's text, results to evaluate on it, and what a test needs to know about it without reading it.

    A few of the `expressions` may have no answer, as an IRR may not. `features` are those that the text uses, and
    `allowed` those that it and its books might have used. `mistake` names the one planted, if any.
    """

    text: str
    expressions: tuple[str, ...]
    features: frozenset[str]
    allowed: frozenset[str]
    model: Model
    inputs: tuple[Input, ...]
    labels: tuple[str, ...]
    unknowns: tuple[str, ...]
    bases: tuple[str, ...]
    mistake: str | None = None


def random_spec(seed: int, *, without: Collection[str] = (), only: Collection[str] | None = None) -> Spec:
    """A valid spec. It may use the features in `only` (by default all), except those in `without`."""
    allowed = set(FEATURES if only is None else only)
    if unknown := (allowed | set(without)) - set(FEATURES):
        raise ValueError(f"no such features: {', '.join(sorted(unknown))}")
    draft = Draft(seed, allowed - set(without))
    bases = ["pricing", "valuation"] if draft.uses("several_bases", 0.5) else ["pricing"]
    model = random_model(draft)
    flows = random_cashflows(draft, model, bases)
    add_bases(draft, model, bases, flows.basis_lets)
    results = Results(draft, model, flows, bases)
    results.add_statements()
    return Spec(
        text="\n".join([f'contract "Random {seed}"', *draft.statements, ""]),
        expressions=tuple(results.expressions()),
        features=frozenset(draft.used),
        allowed=draft.allowed,
        model=model,
        inputs=tuple(draft.inputs.values()),
        labels=tuple(flows.labels),
        unknowns=tuple(flows.unknowns),
        bases=tuple(bases),
    )
