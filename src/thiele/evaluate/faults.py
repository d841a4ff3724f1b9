"""Tracing a NaN or an overflow down to the part of the formula that made it."""

from typing import NamedTuple, cast

import numpy as np

from thiele.arrays import (
    Data,
    Mask,
    Numbers,
    Place,
    element,
    first,
    is_missing,
    is_one_time,
    is_text,
    pick,
)
from thiele.errors import Diagnostic, Span, ThieleError
from thiele.evaluate.accounts import AccountStep, ShockedBalance, at_every_step, is_shocked_in
from thiele.evaluate.evaluator import Evaluator, Ledger, steps_replaced
from thiele.evaluate.moment import Moment
from thiele.ir import nodes as ir
from thiele.ir.dependencies import SCENARIO, Trait
from thiele.ir.types import Value
from thiele.tables.mortality import Insured, Mortality


def needed(evaluator: Evaluator, node: ir.Node) -> Numbers:
    """The value of a formula that must be a proper number."""
    value = evaluator.number(node)
    if not np.isfinite(value).all():
        raise ThieleError(explain(evaluator, node, first(~np.isfinite(value))))
    return value


def require(holds: Mask, value: Numbers, span: Span, message: str, remedy: str) -> None:
    """Raise unless the condition holds everywhere. `message` has a `{}` for the first value that fails it."""
    if not (holds.all() if isinstance(holds, np.ndarray) else holds):
        raise ThieleError(Diagnostic(span, message.format(f"{pick(value, first(~np.asarray(holds))):.12g}"), remedy))


def place_of(wrong: Mask, policy: int, step: int) -> Place:
    """The place of a fault in that step, which may be at any of its nodes."""
    nodes = range(np.shape(wrong)[-3]) if len(np.shape(wrong)) > 2 else range(1)
    return next((node for node in nodes if pick(wrong, (node, policy, step))), 0), policy, step


def when(evaluator: Evaluator, place: Place, life: ir.Life | None = None) -> str:
    """Words for the moment of a fault, with the age of that life or of the first. At issue there are none."""
    moment, lives = evaluator.moment, evaluator.policy.program.terms.lives
    if isinstance(moment.t, float) and moment.t == 0:
        return ""
    words = f" in year {max(pick(moment.period(1), place), 1):g}, at t = {pick(moment.t, place):.6g}"
    life = (life if life and life.name else None) or next(iter(lives), None)
    return words if life is None else f"{words} (age {pick(evaluator.insured(life).age, place):.6g})"


def explain(evaluator: Evaluator, node: ir.Node, place: Place, life: ir.Life | None = None) -> Diagnostic:
    """Why the formula has no proper value at that place."""
    found: _Suspect | Diagnostic = _Suspect(evaluator, node, place, life)
    while isinstance(found, _Suspect):
        found = found.follow()
    return found


def explain_mortality(
    evaluator: Evaluator, node: ir.Node, place: Place, insured: Insured, life: ir.Life | None = None
) -> Diagnostic:
    """Why a table or a law gives that life no rate: either its formula is at fault, or it does not cover the age."""
    if _Suspect(evaluator, node, place, life).is_bad():
        return explain(evaluator, node, place, life)
    return Diagnostic(node.span, *evaluator.mortality(node).fault(insured, place))


class _Suspect(NamedTuple):
    """A formula that has no proper value at a place."""

    evaluator: Evaluator
    node: ir.Node
    place: Place
    life: ir.Life | None

    def of(self, node: ir.Node) -> "_Suspect":
        return self._replace(node=node)

    def value_here(self) -> Value:
        value = self.evaluator.value(self.node)
        if not isinstance(value, np.ndarray):
            return value
        here: Data = element(value, self.place).item()
        return here

    def is_bad(self) -> bool:
        value = self.value_here()
        if isinstance(value, Mortality):
            inner = self._inside()
            return isinstance(inner, Diagnostic) or (inner is not None and inner.is_bad())
        if isinstance(value, str | float | int | np.ndarray):
            return bool(is_missing(value) if is_text(value) else not np.isfinite(value))
        return False

    def follow(self) -> "_Suspect | Diagnostic":
        """One step down: to the operand that is at fault, or to the verdict."""
        found = self._in_account() or self._inside()
        return found or self._verdict(
            self.node.span, "overflow: this is too large to hold", "check its size and its growth"
        )

    def _verdict(self, span: Span, message: str, remedy: str) -> Diagnostic:
        return Diagnostic(span, message + when(self.evaluator, self.place, self.life), remedy)

    def _inside(self) -> "_Suspect | Diagnostic | None":
        evaluator, node = self.evaluator, self.node
        match node:
            case ir.Named():
                return self.of(node.value)
            case ir.Choice():
                return self._way_taken(node)
            case ir.Missing():
                year = f"{pick(evaluator.moment.period(1), self.place):g}"
                return Diagnostic(node.span, node.message.format(year=year), node.remedy.format(year=year))
            case ir.AtYearEnd():
                return self._replace(evaluator=evaluator.at_year_end(node), node=node.formula)
            case ir.AtPeriodEdge():
                return self._replace(evaluator=evaluator.at_period_edge(node), node=node.formula)
            case ir.Result():
                is_row = not is_one_time(evaluator.number(node))
                return evaluator.policy.explain_result(node, evaluator, self.place) if is_row else None
        bad = next((self.of(operand) for operand in node.operands() if self.of(operand).is_bad()), None)
        return bad or self._own_fault()

    def _way_taken(self, node: ir.Choice) -> "_Suspect":
        for arm in node.arms:
            test = self.of(arm.test).value_here()
            if test != 0:
                return self.of(arm.value if test == 1 else arm.test)
        return self.of(node.otherwise)

    def _own_fault(self) -> Diagnostic | None:
        """The fault of a node whose operands are all sound."""
        node = self.node
        values = [self.of(operand).value_here() for operand in node.operands()]
        if isinstance(node, ir.Lookup):
            message = f"table `{node.name}` has no value for {node.reading.describe(values)}"
            return self._verdict(node.span, message, "add the row, or change the key")
        if isinstance(node, ir.LogLevel):
            return self._outside_the_paths(node)
        if isinstance(node, ir.Rate):
            insured = self.evaluator.rated(node.age, node.fractional)
            return explain_mortality(self.evaluator, node.mortality, self.place, insured, self.life)
        if not isinstance(node, ir.Operation) or (problem := node.operator.why_no_value(values)) is None:
            return None
        span = node.span if problem.operand is None else node.arguments[problem.operand].span
        if problem.says_when:
            return self._verdict(span, problem.message, problem.remedy)
        return Diagnostic(span, problem.message, problem.remedy)

    def _outside_the_paths(self, node: ir.LogLevel) -> Diagnostic:
        elapsed = pick(self.evaluator.number(node.elapsed), self.place)
        if elapsed < 0:
            message = f"scenarios `{node.name}` start at the valuation date, and this is {-elapsed:.6g} years before it"
            return Diagnostic(node.span, message, "give an account its balance at that date with `now`")
        label = node.paths.labels[int(pick(cast(Numbers, self.evaluator.policy.setting(SCENARIO)), self.place))]
        unit, per_year = ("year", 1) if node.paths.frequency == 1 else ("month", 12)
        needed, last = np.ceil(elapsed * per_year - 1e-6), node.paths.last * per_year
        message = f"scenario {label} of `{node.name}` ends at {unit} {last:g}, and {unit} {needed:g} is needed"
        return Diagnostic(node.span, message, "use longer scenarios, or a shorter `term`")

    def _in_account(self) -> "_Suspect | None":
        """Where a fault leads if the formula reads an account: to the line and the step that made it."""
        evaluator, node, policy = self.evaluator, self.node, self.place[-2]
        if isinstance(evaluator, _TracedStep) and isinstance(node, ir.OwnLine):
            return evaluator.line_at(node.line, evaluator.step, policy)
        if isinstance(evaluator, _TracedStep) and not node.dependencies.has(Trait.OWN_LINE):
            return _Suspect(evaluator.throughout, node, (policy, evaluator.step - 1), None)
        if not isinstance(node, ir.AccountValue):
            return None
        number, valuation_time = int(pick(evaluator.account_step(node), self.place)), evaluator.moment.valuation_time
        ledger = evaluator.policy.ledger(node.account, number, valuation_time)
        throughout = at_every_step(evaluator.policy, node.account, ledger.steps, valuation_time)
        return _TracedStep(throughout, node.account, ledger, number).line_at(node.line or "closing", number, policy)


class _TracedStep(AccountStep):
    """A step of an account that has been rolled forward already."""

    def __init__(self, throughout: Evaluator, account: ir.Account, ledger: Ledger, number: int) -> None:
        lines: dict[str, Numbers] = {name: values[:, number : number + 1] for name, values in ledger.lines.items()}
        super().__init__(throughout, account.frequency, number, lines)
        self.account, self.ledger = account, ledger

    def line_at(self, line: str, number: int, policy: int) -> _Suspect:
        """The formula of that line in that step. A bad opening balance leads to the first step that closed badly."""
        closing = self.ledger.lines["closing"]
        policy = min(policy, len(closing) - 1)
        if line == "opening":
            line, number = "closing", int(np.argmin(np.isfinite(closing[policy])))
        shock, time = self.account.shock, self.moment.valuation_time
        if shock is not None and pick(is_shocked_in(self.account, time, number), (policy, 0)):
            suspect = _Suspect(ShockedBalance(self.policy, time, 1.0), shock, (policy, 0), None)
            if suspect.is_bad():
                return suspect
        replaced = pick(steps_replaced(self.account, self.moment.valuation_time), (policy, 0))
        if number <= replaced:
            at_issue = Evaluator(self.policy, Moment(valuation_time=self.moment.valuation_time))
            formula = self.account.now if replaced and self.account.now else self.account.formula("opening")
            return _Suspect(at_issue, formula, (policy, 0), None)
        step = _TracedStep(self.throughout, self.account, self.ledger, number)
        return _Suspect(step, self.account.formula(line), (policy, 0), None)
