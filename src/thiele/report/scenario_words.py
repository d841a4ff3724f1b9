"""This module says in words what a spec's scenarios are."""

from collections.abc import Mapping

from thiele.check.checker import Spec
from thiele.check.draft import ScenarioSet
from thiele.ir import nodes as ir
from thiele.ir.contract import Basis, Interest
from thiele.ir.form import walk
from thiele.ir.operations import SPOT_OF_AN_INDEX
from thiele.ir.program import Program
from thiele.report.phrases import joined, rate_words
from thiele.report.tables import PLAIN, Cell
from thiele.scenarios.paths import BrownianPaths

_SPACING = {1: "yearly", 2: "half-yearly", 4: "quarterly", 12: "monthly"}


def _sets(program: Program) -> Mapping[str, ScenarioSet]:
    return program.scenario_sets if isinstance(program, Spec) else {}


def index_names(program: Program) -> list[str]:
    """Every index, as a formula writes it."""
    return [f"{name}.{index}" for name, each in _sets(program).items() for index in each.indices]


def discounts_by_an_index(interest: Interest) -> bool:
    formula = ir.unnamed(interest.value)
    return isinstance(formula, ir.Operation) and formula.operator is SPOT_OF_AN_INDEX


def set_words(scenarios: ScenarioSet) -> str:
    node, paths, name = scenarios.node, scenarios.paths, scenarios.node.name.name
    if scenarios.force and scenarios.volatility and isinstance(paths, BrownianPaths):
        return (
            f"{paths.count:,} monthly lognormal paths, from seed {paths.seed}. {name}.cash grows at a force of"
            f" {rate_words(scenarios.force.span.text)}, and {name}.equity is risk-neutral beside it, with a volatility"
            f" of {rate_words(scenarios.volatility.span.text)}."
        )
    assert node.path is not None
    sheet = f", sheet {node.sheet.value}" if node.sheet else ""
    return (
        f"{paths.count:,} scenario{'s' * (paths.count != 1)} from {node.path.value}{sheet}, with"
        f" {_SPACING[paths.frequency]} {'returns' if node.is_returns else 'levels'} of {joined(list(paths.names))}"
        f" for {PLAIN(paths.last)} year{'s' * (paths.last != 1)}. Between its dates an index moves at a constant force."
    )


def scenario_rows(program: Program, basis: Basis) -> list[tuple[Cell, str]]:
    """A row of a basis in words for each set of scenarios that it reads."""
    read = {node.name for node in walk(basis) if isinstance(node, ir.LogLevel)}
    return [
        (Cell(f"Scenarios {name}", PLAIN, each.node.span), f"{set_words(each)} A result is its mean over them.")
        for name, each in _sets(program).items()
        if name in read
    ]
