"""Model points: one policy that is projected in place of all those that agree with it on what the projection reads."""

from collections.abc import Callable, Mapping
from typing import TypeVar

import numpy as np

from thiele.arrays import Data, Flags, Floats, Indexes, Numbers, collapsed, rows
from thiele.engine import Engine
from thiele.errors import ThieleError
from thiele.ir.contract import Basis
from thiele.ir.dependencies import SCENARIO, Dependencies, Trait
from thiele.ir.nodes import dependencies_of
from thiele.parallel import cores
from thiele.portfolio.classes import alike_chunks, chunks, classes_of, each_alone, on_every_core
from thiele.results.plans import co_scheduled
from thiele.results.prospective import Prospective
from thiele.results.valuation import Lineage, Point, Valuation, Workspace

Done = TypeVar("Done")
Work = Callable[[Valuation, Point, Indexes], Done]  # It is given some model points, their point, and their numbers.

_CHUNK_CELLS = 200_000  # A chunk is small enough to stay in cache, and large enough to hide the interpreter.


def point_of(point: Point, policies: Indexes) -> Point:
    """The point of those policies of a batch."""
    at, valuation_time = (collapsed(np.ravel(rows(time, policies))) for time in (point.at, point.valuation_time))
    return point.of(policies)._replace(at=at, valuation_time=valuation_time)


def varying(valuation: Valuation, dependencies: Dependencies) -> dict[str, Data]:
    """The settings that can matter and differ by policy. The term's come first, which keeps like lengths together."""
    program = valuation.program
    names = [*program.inputs, *program.unknowns] if dependencies.has(Trait.RESULT) else sorted(dependencies.inputs)
    names = [name for name in names if name != SCENARIO] + [SCENARIO] * (SCENARIO in valuation.settings)
    in_term = dependencies_of([program.terms.term]).inputs
    values = {name: valuation.setting(name) for name in sorted(names, key=lambda name: name not in in_term)}
    return {name: value for name, value in values.items() if np.size(value) > 1}


class ModelPoints:
    """The policies of a batch, sorted into classes by those settings and by their point.

    Each class has a model point.
    """

    def __init__(self, valuation: Valuation, keys: Mapping[str, Data], point: Point, shares: bool = True) -> None:
        self.batch, self.keys, self.point = valuation, keys, point
        self.classes = (classes_of if shares else each_alone)(
            [*keys.values(), point.at, point.valuation_time], valuation.size
        )
        self.count = len(self.classes.examples)

    def to_policies(self, values: Floats) -> Numbers:
        """Each policy's value, from one for each model point."""
        return values[0] if self.count == 1 else values.take(self.classes.of_policy, mode="clip")[:, None]

    def summed(self, weights: Numbers) -> Floats:
        """The sum of a weight over each model point's policies."""
        if np.size(weights) == 1:
            return self.classes.sizes * float(np.ravel(weights)[0])
        return np.bincount(self.classes.of_policy, np.ravel(weights), self.count).astype(float, copy=False)

    def valuation(self, numbers: Indexes, kind: type[Engine] = Engine) -> tuple[Valuation, Point]:
        """Those model points as a batch of their own.

        A setting that is not a key cannot matter, so any value serves.
        """
        examples, batch = self.classes.examples[numbers], self.batch
        settings, solved = batch.settings_of(examples[:1])
        for name, values in self.keys.items():
            settings[name] = collapsed(np.asarray(values)[examples, 0])
        lineage, workspace = Lineage(is_trial=batch.lineage.is_trial), Workspace(warnings=batch.workspace.warnings)
        return kind(batch.program, settings, len(numbers), lineage, workspace, solved), point_of(self.point, examples)

    def _chunk_size(self, basis: Basis, example: int, steps_a_year: int) -> int:
        """How many model points to project at once, judged by one of them."""
        one, point = self.valuation(np.array([example]))
        try:
            schedule = Prospective(one, basis, co_scheduled(one.program, basis).cashflows, point).schedule
        except ThieleError:
            return 16
        transitions, steps = schedule.transitions, max(schedule.grid.count, steps_a_year * schedule.grid.end.max())
        width = (transitions.rule.order / 2 if transitions.rule else 1) * max(len(transitions.moves) / 4, 1)
        return int(np.clip(_CHUNK_CELLS / (steps * width), 4, 20_000))

    def in_chunks(self, basis: Basis, work: Work[Done], steps_a_year: int = 1) -> list[tuple[Indexes, Done]]:
        """Do the work on the general path, in chunks that are as alike as they can be."""
        size = (
            1
            if self.count == 1 or self.batch.is_over_scenarios
            else self._chunk_size(basis, self.count - 1, steps_a_year)
        )
        keys = [np.asarray(values)[self.classes.examples, 0] for values in self.keys.values()]
        return self._on_every_core(Engine, work, alike_chunks(keys, self.count, size))

    def in_even_chunks(self, kind: type[Engine], work: Work[Done], size: int) -> list[tuple[Indexes, Done]]:
        """Do the work with that engine, in chunks of at most that size, and with as many for each core."""
        rounds = -(-self.count // (size * cores()))
        return self._on_every_core(
            kind,
            work,
            chunks(
                self.count,
                max(-(-self.count // (rounds * cores())), min(size, 256 // len(self.batch.scenario_labels) * 2 + 1)),
            ),
        )

    def _on_every_core(self, kind: type[Engine], work: Work[Done], parts: list[Indexes]) -> list[tuple[Indexes, Done]]:
        def run(numbers: Indexes) -> tuple[Done, Workspace]:
            part, point = self.valuation(numbers, kind)
            try:
                return work(part, point, numbers), part.workspace
            finally:
                part.forget()

        done, left = on_every_core(run, parts), dict[str, Flags]()
        for numbers, (_, workspace) in zip(parts, done, strict=True):
            for reason, has_left in workspace.left_kernel.items():
                left.setdefault(reason, np.zeros(self.count, bool))[numbers] = has_left
        tallies = self.batch.workspace.left_kernel
        for reason, has_left in left.items():
            tallies[reason] = has_left[self.classes.of_policy] | tallies.get(reason, False)
        return [(numbers, found) for numbers, (found, _) in zip(parts, done, strict=True)]
