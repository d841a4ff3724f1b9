"""Rendering a kernel's graph as LLVM's assembly language.

The text is made only of instructions and numbers, so nothing that a user wrote can reach it. The function is

    kernel(parameters, columns, arrays, width)

where `columns` is [column, policy] for `width` policies, a multiple of the number that it takes at once.
"""

from dataclasses import dataclass, field
from typing import assert_never

from thiele.kernel.functions import FLAGS, NUMBERS, ROUNDER, WORDS, bits, definitions, splat, word
from thiele.kernel.graph import AddAt, Block, Graph, LeaveUnless, Loop, Op, Read, Statement, Store, Value, When, Write
from thiele.kernel.tracing import LANES

_POINTERS = f"<{LANES} x ptr>"
_EVERY_LANE = f"{FLAGS} splat (i1 true)"
_BINARY = {
    Op.ADD: "fadd",
    Op.SUBTRACT: "fsub",
    Op.MULTIPLY: "fmul",
    Op.DIVIDE: "fdiv",
    Op.LESS: "fcmp olt",
    Op.AT_MOST: "fcmp ole",
    Op.EQUAL: "fcmp oeq",
    Op.UNEQUAL: "fcmp une",
    Op.AND: "and",
    Op.OR: "or",
}
_CALLS = {
    Op.ABS: "llvm.fabs",
    Op.SQRT: "llvm.sqrt",
    Op.FLOOR: "llvm.floor",
    Op.CEIL: "llvm.ceil",
    Op.RINT: "llvm.rint",
    Op.COPYSIGN: "llvm.copysign",
    Op.POW: "llvm.pow",
    Op.EXP: "exp.v",
    Op.EXPM1: "expm1.v",
    Op.LOG: "log.v",
    Op.LOG1P: "log1p.v",
}
_FRAME = """{definitions}
declare double @erfc(double)
define void @kernel(ptr noalias %parameters, ptr noalias %columns, ptr noalias %arrays, i64 %width) nounwind #0 {{
start:
{variables}
  br label %policies
policies:
  %first = phi i64 [0, %start], [%next, %done]
{body}
  br label %done
done:
  %next = add i64 %first, {lanes}
  %more = icmp slt i64 %next, %width
  br i1 %more, label %policies, label %finish
finish:
  ret void
}}
attributes #0 = {{ "prefer-vector-width"="512" "min-legal-vector-width"="512" }}
"""


@dataclass
class _Scope:
    """A block that is being rendered: its lines so far, and the values that they hold. `after` follows its loop."""

    depth: int
    after: str
    lines: list[str] = field(default_factory=list)
    names: dict[Value, str] = field(default_factory=dict)
    integers: dict[Value, str] = field(default_factory=dict)


def render(graph: Graph) -> str:
    variables = "\n".join(f"  %variable{number} = alloca {NUMBERS}" for number in range(graph.variables))
    body = "\n".join(_Renderer(graph.takes_one_policy).block(graph.body, "done"))
    return _FRAME.format(
        definitions=definitions(), variables=variables, body=body, lanes=1 if graph.takes_one_policy else LANES
    )


def _type(value: Value) -> str:
    return FLAGS if value.is_flag else NUMBERS


class _Renderer:
    def __init__(self, takes_one_policy: bool) -> None:
        self.takes_one_policy = takes_one_policy
        self.scopes: list[_Scope] = []
        self.count = 0

    def block(self, block: Block, after: str) -> list[str]:
        self.scopes.append(_Scope(block.depth, after))
        for statement in block.statements:
            self._statement(statement)
        return self.scopes.pop().lines

    def _fresh(self, prefix: str) -> str:
        self.count += 1
        return f"{prefix}{self.count}"

    def _emit(self, instruction: str, scope: _Scope | None = None) -> str:
        name = self._fresh("%v")
        (scope or self.scopes[-1]).lines.append(f"  {name} = {instruction}")
        return name

    # Values

    def _name(self, value: Value) -> str:
        """The value's name. If it has none yet, it is worked out now, at the end of the loop that it belongs to."""
        if value.literal is not None:
            return f"splat (i1 {'true' if value.literal else 'false'})" if value.is_flag else splat(value.literal)
        for scope in self.scopes:
            if value in scope.names:
                return scope.names[value]
        home = self._home(value)
        if value.op is Op.LOAD:
            home.names[value] = self._load(self._address(int(value.detail), value.operands[0], home), home)
        else:
            home.names[value] = self._compute(value, [self._name(operand) for operand in value.operands], home)
        return home.names[value]

    def _home(self, value: Value) -> _Scope:
        return next(scope for scope in reversed(self.scopes) if scope.depth == value.depth)

    def _compute(self, value: Value, names: list[str], home: _Scope) -> str:
        op, typed = (
            value.op,
            ", ".join(f"{_type(each)} {name}" for each, name in zip(value.operands, names, strict=True)),
        )
        if op in _BINARY:
            return self._emit(f"{_BINARY[op]} {_type(value.operands[0])} {', '.join(names)}", home)
        if op in _CALLS:
            return self._emit(f"call {NUMBERS} @{_CALLS[op]}({typed})", home)
        if op in (Op.NEGATE, Op.SELECT):
            return self._emit(f"{'fneg' if op is Op.NEGATE else 'select'} {typed}", home)
        if op is Op.NOT:
            return self._emit(f"xor {typed}, splat (i1 true)", home)
        if op is Op.AS_NUMBER:
            return self._emit(f"select {typed}, {NUMBERS} {splat(1.0)}, {NUMBERS} {splat(0.0)}", home)
        if op is Op.LOWEST:
            return self._in_every_lane(self._emit(f"call double @llvm.vector.reduce.fmin({typed})", home), home)
        if op is Op.ERFC:
            return self._lane_by_lane("erfc", names[0], home)
        return self._from_outside(op, int(value.detail), names, home)

    def _from_outside(self, op: Op, place: int, names: list[str], home: _Scope) -> str:
        if op is Op.LANE:
            return "<" + ", ".join(f"double {lane}.0" for lane in range(LANES)) + ">"
        if op is Op.POSITION:
            first = self._in_every_lane(self._emit("sitofp i64 %first to double", home), home)
            if self.takes_one_policy:
                return first
            return self._emit(f"fadd {NUMBERS} {first}, {self._from_outside(Op.LANE, 0, [], home)}", home)
        if op is Op.PARAMETER:
            address = self._emit(f"getelementptr double, ptr %parameters, i64 {place}", home)
            return self._in_every_lane(self._emit(f"load double, ptr {address}", home), home)
        if op is Op.COLUMN:
            index = self._emit(f"add i64 {self._emit(f'mul i64 %width, {place}', home)}, %first", home)
            address = self._emit(f"getelementptr double, ptr %columns, i64 {index}", home)
            if self.takes_one_policy:
                return self._in_every_lane(self._emit(f"load double, ptr {address}", home), home)
            return self._load(address, home)
        assert op is Op.GATHER, f"no rule renders {op}"
        return self._gather(self._addresses(place, self._whole(names[0], home), home), home)

    def _in_every_lane(self, number: str, home: _Scope) -> str:
        one = self._emit(f"insertelement {NUMBERS} poison, double {number}, i64 0", home)
        return self._emit(f"shufflevector {NUMBERS} {one}, {NUMBERS} poison, <{LANES} x i32> zeroinitializer", home)

    def _lane_by_lane(self, function: str, argument: str, home: _Scope) -> str:
        found = "poison"
        for lane in range(LANES):
            one = self._emit(f"extractelement {NUMBERS} {argument}, i64 {lane}", home)
            result = self._emit(f"call double @{function}(double {one})", home)
            found = self._emit(f"insertelement {NUMBERS} {found}, double {result}, i64 {lane}", home)
        return found

    # Memory

    def _array(self, place: int) -> str:
        address = self._emit(f"getelementptr ptr, ptr %arrays, i64 {place}", self.scopes[0])
        return self._emit(f"load ptr, ptr {address}", self.scopes[0])

    def _whole(self, numbers: str, home: _Scope) -> str:
        """Whole numbers as integers. Not every processor can convert a vector of them directly."""
        shifted = self._emit(f"fadd {NUMBERS} {numbers}, {splat(ROUNDER)}", home)
        return self._emit(
            f"sub {WORDS} {self._emit(f'bitcast {NUMBERS} {shifted} to {WORDS}', home)}, {word(bits(ROUNDER))}", home
        )

    def _first_lane(self, value: Value) -> str:
        """The first lane's whole number, as an integer.

        The terms of a sum are converted apart, each in its own loop.
        """
        for scope in self.scopes:
            if value in scope.integers:
                return scope.integers[value]
        home = self._home(value)
        if value.op is Op.ADD and value.operands[0].depth != value.operands[1].depth:
            instruction = f"add i64 {', '.join(map(self._first_lane, value.operands))}"
        else:
            instruction = (
                f"fptosi double {self._emit(f'extractelement {NUMBERS} {self._name(value)}, i64 0', home)} to i64"
            )
        home.integers[value] = self._emit(instruction, home)
        return home.integers[value]

    def _address(self, array: int, index: Value, home: _Scope) -> str:
        return self._emit(f"getelementptr double, ptr {self._array(array)}, i64 {self._first_lane(index)}", home)

    def _addresses(self, array: int, indexes: str, home: _Scope) -> str:
        return self._emit(f"getelementptr double, ptr {self._array(array)}, {WORDS} {indexes}", home)

    def _load(self, address: str, home: _Scope) -> str:
        return self._emit(f"load {NUMBERS}, ptr {address}, align 8", home)

    def _gather(self, addresses: str, home: _Scope) -> str:
        return self._emit(
            f"call {NUMBERS} @llvm.masked.gather({_POINTERS} align 8 {addresses}, {_EVERY_LANE}, {NUMBERS} poison)",
            home,
        )

    # Statements

    def _any(self, flags: str) -> str:
        return self._emit(f"call i1 @llvm.vector.reduce.or({FLAGS} {flags})")

    def _statement(self, statement: Statement) -> None:
        here = self.scopes[-1]
        match statement:
            case Read(value) if value.operands:
                here.names[value] = self._load(self._address(int(value.detail), value.operands[0], here), here)
            case Read(value):
                here.names[value] = self._emit(f"load {NUMBERS}, ptr %variable{int(value.detail)}")
            case Write(variable, value):
                here.lines.append(f"  store {NUMBERS} {self._name(value)}, ptr %variable{variable}")
            case Store(array, index, value):
                name, address = self._name(value), self._address(array, index, here)
                here.lines.append(f"  store {NUMBERS} {name}, ptr {address}, align 8")
            case AddAt():
                self._add_at(statement, here)
            case Loop(body):
                top, after = self._fresh("loop"), self._fresh("after")
                lines = self.block(body, after)
                here.lines += [f"  br label %{top}", f"{top}:", *lines, f"  br label %{top}", f"{after}:"]
            case LeaveUnless(flag):
                test, onward = self._any(self._name(flag)), self._fresh("onward")
                here.lines += [f"  br i1 {test}, label %{onward}, label %{here.after}", f"{onward}:"]
            case When(flag, body):
                test, then, after = self._any(self._name(flag)), self._fresh("then"), self._fresh("after")
                lines = self.block(body, here.after)
                here.lines += [
                    f"  br i1 {test}, label %{then}, label %{after}",
                    f"{then}:",
                    *lines,
                    f"  br label %{after}",
                    f"{after}:",
                ]
            case _:
                assert_never(statement)

    def _add_at(self, statement: AddAt, here: _Scope) -> None:
        """Lanes usually have consecutive indexes, which is far quicker than scattering them."""
        index, values = self._name(statement.index), [self._name(value) for value in statement.values]
        stride, first = self._first_lane(statement.stride), self._address(statement.array, statement.index, here)
        row = self._emit(f"fsub {NUMBERS} {index}, {self._from_outside(Op.LANE, 0, [], here)}")
        first_row = self._in_every_lane(self._emit(f"extractelement {NUMBERS} {row}, i64 0"), here)
        differ = self._any(self._emit(f"fcmp une {NUMBERS} {row}, {first_row}"))
        apart, together, after = self._fresh("apart"), self._fresh("together"), self._fresh("after")
        here.lines += [f"  br i1 {differ}, label %{apart}, label %{together}"]
        for label in (together, apart):
            here.lines.append(f"{label}:")
            kind = "ptr" if label == together else _POINTERS
            address = first if label == together else self._addresses(statement.array, self._whole(index, here), here)
            for value in values:
                self._add_to(address, value, is_scattered=label == apart)
                address = self._emit(f"getelementptr double, {kind} {address}, i64 {stride}")
            here.lines.append(f"  br label %{after}")
        here.lines.append(f"{after}:")

    def _add_to(self, address: str, value: str, is_scattered: bool) -> None:
        here = self.scopes[-1]
        summed = self._emit(f"fadd {NUMBERS} {(self._gather if is_scattered else self._load)(address, here)}, {value}")
        if is_scattered:
            here.lines.append(
                f"  call void @llvm.masked.scatter({NUMBERS} {summed}, {_POINTERS} align 8 {address}, {_EVERY_LANE})"
            )
        else:
            here.lines.append(f"  store {NUMBERS} {summed}, ptr {address}, align 8")
