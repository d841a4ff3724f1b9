"""Running a kernel: its columns are worked out with numpy, and its outputs come back in the order of the policies."""

import threading
from collections.abc import Hashable
from dataclasses import dataclass
from typing import cast

import numpy as np

from thiele.arrays import Floats, Indexes
from thiele.errors import ThieleError
from thiele.ir.program import Program, derived
from thiele.kernel.loop import Writer, room_for_an_output
from thiele.kernel.machine import MachineCode, machine_code
from thiele.kernel.periods import PeriodsWriter
from thiele.kernel.policy import result_by_date
from thiele.kernel.render import render
from thiele.kernel.stays import StaysWriter
from thiele.kernel.task import Call, Source, Task
from thiele.kernel.tracing import NotCompiledError
from thiele.kernel.values import ValuesWriter, reserve_of, weight_of

_ONE_AT_A_TIME = threading.Lock()


@dataclass(frozen=True)
class Ran:
    """What a call gave.

    Each of `outputs` is [policy, scenario or 1], and `arrays` are those that it filled, by their sources.
    """

    writer: Writer
    outputs: dict[Hashable, Floats]
    arrays: dict[Hashable, Floats]


@derived
def _kernel(program: Program, task: Task) -> tuple[Writer, MachineCode] | str:
    """The kernel for a task, or the reason that there can be none."""
    try:
        writer = (PeriodsWriter if task.periods else StaysWriter if task.has_clock else ValuesWriter)(program, task)
        writer.write()
        return writer, machine_code(render(writer.tracer.graph))
    except NotCompiledError as reason:
        return str(reason)
    except ThieleError:
        return "a formula with no value on this basis"


def _order(call: Call) -> Indexes:
    """Policies share a vector best if they have as long to run, and are at the same point of their policy years."""
    at, size = call.point.at, call.valuation.size
    left = np.where(call.end < np.inf, call.end, call.reach) - at if call.task.is_open_ended else call.end - at
    if call.task.periods or call.task.is_across_scenarios or np.size(left) == 1:
        return np.arange(size)
    return np.argsort(np.ravel(left))


def require_kernel(program: Program, task: Task) -> tuple[Writer, MachineCode]:
    """It raises NotCompiledError if the task has to be left to the general path."""
    with _ONE_AT_A_TIME:
        kernel = _kernel(program, task)
    if isinstance(kernel, str):
        raise NotCompiledError(kernel)
    return kernel


def run(call: Call) -> Ran:
    """It raises NotCompiledError if the task, or one of its columns, has to be left to the general path."""
    (writer, code), order = require_kernel(call.valuation.program, call.task), _order(call)
    tracer, padded = writer.tracer, np.pad(order, (0, call.width - len(order)), mode="edge")
    try:
        parameters = np.array(
            [_found(call, key) if value is None else value for key, value in tracer.parameters.items()], float
        )
        arrays = {key: _array(call, key, padded) if value is None else value for key, value in tracer.arrays.items()}
        columns = np.empty((len(tracer.columns), call.width))
        for row, key in zip(columns, tracer.columns, strict=True):
            _fill(row, call, cast(Source, key), padded)
    except ThieleError:  # It may be in a branch that is never taken, which only the general path can tell.
        raise NotCompiledError("a formula with no value for some policies") from None
    code(parameters, columns, list(arrays.values()))
    outputs = {key: np.empty((len(order), len(call.scenarios) or 1)) for key in writer.outputs}
    for key, values in outputs.items():
        values[order] = arrays[Source(room_for_an_output, (key,))][: len(order), : values.shape[1]]
    return Ran(writer, outputs, arrays)


def _found(call: Call, key: Hashable) -> Floats:
    source = cast(Source, key)
    return np.asarray(source.find(call, *source.arguments), dtype=float)


def _array(call: Call, key: Hashable, padded: Indexes) -> Floats:
    found = _found(call, key)
    return (
        np.ascontiguousarray(found.take(padded, axis=0, mode="clip"))
        if cast(Source, key).find is result_by_date
        else found
    )


def _fill(row: Floats, call: Call, source: Source, padded: Indexes) -> None:
    values = np.ravel(_found(call, source))
    if len(values) == 1:
        row[:] = values[0]
    else:
        values.take(padded, out=row, mode="clip")
    if call.task.run_off and source.find in (weight_of, reserve_of):
        row[call.valuation.size :] = 0.0  # The last policy fills the spare lanes, and must count only once.
