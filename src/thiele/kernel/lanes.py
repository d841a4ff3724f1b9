"""What the lanes of a kernel's vectors stand for: several policies, or several scenarios of one policy.

Across scenarios, each step has an inner loop over them. Whatever does not read an index is hoisted out of that loop,
and so is found once for the policy.
"""

from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from typing import cast

import numpy as np

from thiele.arrays import Floats, Mask, Numbers
from thiele.ir.dependencies import SCENARIO
from thiele.ir.nodes import LogLevel
from thiele.kernel.graph import Op
from thiele.kernel.task import Call, Source, room
from thiele.kernel.tracing import LANES, Tracer, Variable, held_within
from thiele.scenarios.paths import Paths


class PolicyLanes:
    """Each lane is a policy, in the scenario that is one of its settings if it has any."""

    def __init__(self, tracer: Tracer) -> None:
        self.tracer = tracer
        self.width: Numbers = LANES  # How many numbers hold one value for every scenario.
        self.offset: Numbers = 0.0  # The place among them of the scenarios in hand.

    @contextmanager
    def each_scenario(self) -> Iterator[None]:
        yield

    def variable(self, first: Numbers | Mask) -> Variable:
        """A number that is carried from step to step, and may differ by scenario."""
        return Variable(self.tracer, first)

    def highest(self, value: Callable[[], Numbers | Mask]) -> Floats:
        """Each policy's highest over its scenarios. It is NaN if any is."""
        return self.tracer.apply(Op.ADD, value(), 0.0)

    def real(self, value: Numbers) -> Numbers:
        """The value, with 0 in lanes that only make up a whole vector."""
        return value

    def output(self, array: Source, value: Numbers | Mask) -> None:
        self.tracer.store(array, self.tracer.apply(Op.POSITION), value)

    def read(self, array: Hashable, row: Numbers) -> Floats:
        """From an array that has `width` numbers in each row."""
        return self.tracer.gather(array, row * LANES + self.tracer.apply(Op.LANE))

    def logs_around(self, node: LogLevel, date: Numbers) -> tuple[Numbers, Numbers]:
        """The log of an index at that date of its paths, and at the next."""
        row = held_within(cast(Floats, date), 0.0, self.last_date(node) - 1)
        return self._log(node, row), self._log(node, row + 1)

    def last_date(self, node: LogLevel) -> Floats:
        """The number of the last date for which the kernel is given an index."""
        return self.tracer.parameter(Source(_last_date, (node.paths, node.index)))

    def _log(self, node: LogLevel, row: Floats) -> Floats:
        place = row * np.float64(node.paths.count) + self.tracer.column(Source(_scenario))
        return self.tracer.gather(Source(_logs, (node.paths, node.index)), place)


class _ByScenario(Variable):
    """A variable with a number for every scenario, which is read and written inside a loop over them."""

    def __init__(self, lanes: "ScenarioLanes", first: Numbers | Mask) -> None:
        self.lanes, self.tracer, self.array = (
            lanes,
            lanes.tracer,
            Source(_room_by_scenario, (lanes.tracer.graph.variable(),)),
        )
        with lanes.each_scenario():
            self.write(first)

    def read(self) -> Floats:
        tracer = self.tracer
        return tracer.wrap(tracer.graph.read(tracer.array(self.array), tracer.number(self.lanes.offset)))

    def write(self, value: Numbers | Mask) -> None:
        self.tracer.store(self.array, self.lanes.offset, value)


class ScenarioLanes(PolicyLanes):
    """Each lane is a scenario, and the kernel takes one policy at a time."""

    def __init__(self, tracer: Tracer) -> None:
        super().__init__(tracer)
        tracer.graph.takes_one_policy = True
        self.width = tracer.parameter(Source(scenario_width))

    @contextmanager
    def each_scenario(self) -> Iterator[None]:
        with self.tracer.counting(0.0, lambda offset: offset < self.width, by=LANES) as self.offset:
            yield
        self.offset = 0.0

    def variable(self, first: Numbers | Mask) -> Variable:
        return _ByScenario(self, first)

    def highest(self, value: Callable[[], Numbers | Mask]) -> Floats:
        so_far = Variable(self.tracer, 0.0)
        with self.each_scenario():
            so_far.write(np.maximum(so_far.read(), self.tracer.apply(Op.ADD, value(), 0.0)))
        return -self.tracer.apply(Op.LOWEST, -np.nan_to_num(so_far.read(), nan=np.inf))

    def real(self, value: Numbers) -> Numbers:
        return np.where(
            self.offset + self.tracer.apply(Op.LANE) < self.tracer.parameter(Source(_scenario_count)), value, 0.0
        )

    def output(self, array: Source, value: Numbers | Mask) -> None:
        self.tracer.store(array, self.tracer.apply(Op.POSITION) * self.width + self.offset, value)

    def read(self, array: Hashable, row: Numbers) -> Floats:
        return self.tracer.load(array, row * self.width + self.offset)

    def _log(self, node: LogLevel, row: Floats) -> Floats:
        return self.read(Source(_logs_in_hand, (node.paths, node.index)), row)


def _scenario(call: Call) -> Numbers:
    return cast(Numbers, call.valuation.setting(SCENARIO))


def _logs(call: Call, paths: Paths, index: str) -> Floats:
    return paths.logs(index, float(np.max(call.reach - call.point.valuation_time)) + 1)


def _last_date(call: Call, paths: Paths, index: str) -> float:
    """Generated paths can grow between two looks at them, but never shrink."""
    return len(_logs(call, paths, index)) - 1.0


def _logs_in_hand(call: Call, paths: Paths, index: str) -> Floats:
    logs = _logs(call, paths, index)[:, call.scenarios.start : call.scenarios.stop]
    padded = room(len(logs), int(scenario_width(call)))
    padded[:, : logs.shape[1]], padded[:, logs.shape[1] :] = logs, logs[:, -1:]
    return padded


def _scenario_count(call: Call) -> float:
    return float(len(call.scenarios))


def scenario_width(call: Call) -> float:
    return float(max(-(-len(call.scenarios) // LANES), 1) * LANES)


def _room_by_scenario(call: Call, variable: int) -> Floats:
    return room(int(scenario_width(call)))
