"""Matching each line of a stress to what it names in a contract."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import cast

from thiele.check.draft import Draft
from thiele.check.interest import rate_faults
from thiele.check.scope import Scope
from thiele.errors import Diagnostic, Span, ThieleError, error, suggest
from thiele.ir import nodes as ir
from thiele.ir import operations as ops
from thiele.ir.changes import Change, Measure, Stress
from thiele.ir.contract import GROUPS
from thiele.ir.model import Cause
from thiele.ir.types import Type
from thiele.syntax import nodes as n

_MEASURES = {"usual": Measure.USUAL, "force": Measure.FORCE, "at once": Measure.AT_ONCE}
_BROAD = ("mortality", "decrements", *GROUPS)
_LEAST_MULTIPLE = 0.5  # From here up, a percentage is more likely a multiple of mortality than a rate of it.


@dataclass
class _Subject:
    """What a line names. It is empty if the contract has no such thing."""

    causes: list[Cause] = field(default_factory=list)
    labels: list[str] = field(default_factory=list)
    is_interest: bool = False
    name: str = ""

    def __bool__(self) -> bool:
        return bool(self.causes or self.labels or self.is_interest or self.name)


def stress_on(scope: Scope, node: n.Stress) -> Stress:
    """The stress as it reads on the scope's basis. A line for one thing wins over a line for all of its kind."""
    changes, unused, faults, taken = list[Change](), list[Span](), _repeats(node.lines), set[object]()
    for line in sorted(node.lines, key=lambda each: each.subject in _BROAD):
        try:
            subject = _subject(scope.draft, line)
            if not subject:
                unused.append(line.span)
                continue
            is_at_once = line.measure == "at once"
            subject.causes = [cause for cause in subject.causes if (cause, is_at_once) not in taken]
            subject.labels = [label for label in subject.labels if label not in taken]
            taken |= {*((cause, is_at_once) for cause in subject.causes), *subject.labels}
            changes += _changes(scope, line, subject)
        except ThieleError as problem:
            faults += problem.diagnostics
    faults += [fault for change in changes for fault in change.value.faults]
    return Stress(node.name.name, node.name.span, tuple(changes), tuple(unused), tuple(dict.fromkeys(faults)))


def names_nothing(span: Span, where: str, known: Iterable[str]) -> Diagnostic:
    subject = " ".join(span.text.partition(":")[0].split())
    others = [name for name in known if name not in _BROAD] if subject in _BROAD else known
    remedy = suggest(subject, others, "name a hazard, `interest`, a group, a label, a `let` or an account")
    return Diagnostic(span, f"`{subject}` names nothing in {where}, so this line would change nothing", remedy)


def subjects(draft: Draft) -> list[str]:
    """All that a stress can name in this contract."""
    names = [name for name, symbol in draft.symbols.items() if isinstance(symbol, n.Let | n.Account)]
    return [
        *_BROAD,
        "interest",
        *(str(cause) for _, cause in draft.model.causes),
        *draft.labels,
        *names,
        *draft.basis_lets,
    ]


def _repeats(lines: Sequence[n.StressLine]) -> list[Diagnostic]:
    faults, seen = [], dict[object, n.StressLine]()
    for line in lines:
        if (earlier := seen.setdefault((line.subject, line.measure == "at once"), line)) is not line:
            links = ((earlier.span, "first given here"),)
            faults.append(Diagnostic(line.span, f"this stress gives `{line.subject}` twice", "keep one", links))
    return faults


def _subject(draft: Draft, line: n.StressLine) -> _Subject:
    word, causes = line.name.name, list(dict.fromkeys(cause for _, cause in draft.model.causes))
    if line.target is not None:
        return _Subject([each for each in causes if each == Cause("transition", (word, line.target.name))])
    if line.life is not None and word != "mortality":
        raise error(line.life.span, "only `mortality` takes `of`", "write `mortality of NAME`")
    if line.life is not None:
        return _Subject([each for each in causes if each == Cause("mortality", (line.life.name,))])
    if word == "mortality":
        return _Subject([each for each in causes if each.is_a_death])
    if word == "decrements":
        return _Subject([each for each in causes if each.kind == "decrement"])
    if word == "interest":
        return _Subject(is_interest=True)
    if word in GROUPS and word not in draft.labels:
        return _Subject(labels=[label for label, (group, _) in draft.labels.items() if group == word])
    return _by_its_own_name(draft, line, [each for each in causes if each == Cause("decrement", (word,))])


def _by_its_own_name(draft: Draft, line: n.StressLine, decrement: list[Cause]) -> _Subject:
    """A label can share its name with a decrement, a `let` or an account. An input counts only if nothing else does."""
    word, symbol = line.name.name, draft.symbols.get(line.name.name)
    if decrement and line.measure != "usual":
        return _Subject(decrement)
    is_value = isinstance(symbol, n.Let | n.Account) or word in draft.basis_lets
    if word in draft.labels and (decrement or is_value):
        other = "a decrement" if decrement else "an account" if isinstance(symbol, n.Account) else "a `let`"
        links = ((draft.labels[word][1].label.span, "this is the label"),)
        message = f"`{word}` is both a label and {other}, so this line could change either"
        raise ThieleError(Diagnostic(line.name.span, message, "rename the label", links))
    if word in draft.labels:
        return _Subject(labels=[word])
    return _Subject(decrement, name=word if is_value or isinstance(symbol, n.Input) else "")


def _changes(scope: Scope, line: n.StressLine, subject: _Subject) -> Iterator[Change]:
    measure = _MEASURES[line.measure]
    if measure is Measure.AT_ONCE:
        yield from _at_once(scope, line, subject)
    elif measure is Measure.FORCE and (subject.labels or subject.name):
        raise error(line.span, f"`{line.subject}` has no force", "remove `force`")
    elif _lacks_its_base(line, subject):
        written = line.value.span.text
        remedy = f"write `{written} * base` to scale it; for that very figure, write it with no `%`"
        raise error(
            line.value.span, f"this sets `{line.subject}` to {written}, not to {written} of what it was", remedy
        )
    elif subject.name:
        wanted = scope.resolve(line.name).type
        yield Change(
            line.span, _formula(scope, line, Type.NUMBER if wanted is Type.UNKNOWN else wanted), name=subject.name
        )
    elif subject.labels or subject.is_interest:
        value = _formula(scope, line)
        yield Change(line.span, value, measure, labels=tuple(subject.labels), is_of_interest=subject.is_interest)
    else:
        for cause in subject.causes:
            # As in a basis, a bare `age` is that of the life whose mortality this is.
            own = scope.seen_from(scope.viewpoint._replace(life=cause.names[0])) if cause.kind == "mortality" else scope
            yield Change(line.span, _formula(own, line), measure, (cause,))


def _lacks_its_base(line: n.StressLine, subject: _Subject) -> bool:
    """Whether a bare percentage can hardly be meant as it stands, as in `mortality: 115%` or `expenses: 110%`."""
    if not isinstance(line.value, n.Number) or "%" not in line.value.span.text:
        return False
    share = line.value.value
    if subject.labels:
        return share > 0
    if any(cause.is_a_death for cause in subject.causes) and _LEAST_MULTIPLE <= share < 1:
        return True
    return bool(subject.causes) and share > 1


def _at_once(scope: Scope, line: n.StressLine, subject: _Subject) -> Iterator[Change]:
    if (
        subject.labels
        or subject.name
        or subject.is_interest
        or any(each.kind != "decrement" for each in subject.causes)
    ):
        raise error(line.span, "only a decrement can happen `at once`", "name one, or write `decrements`")
    if any(isinstance(node, n.Name) and node.name == "base" for node in line.value.walk()):
        raise error(
            line.value.span, "a share that leaves at once has no `base`", "write a share, such as `40% at once`"
        )
    if subject.causes:
        yield Change(line.span, scope.want(line.value), Measure.AT_ONCE, tuple(subject.causes))


def _formula(scope: Scope, line: n.StressLine, wanted: Type = Type.NUMBER) -> ir.Node:
    def marked(node: n.Node) -> n.Node | None:
        return n.Base(span=node.span, kind=wanted.value) if isinstance(node, n.Name) and node.name == "base" else None

    found = scope.want(cast(n.Expr, line.value.rewritten(marked)), wanted)
    if line.subject == "interest" and (faults := _interest_faults(scope.draft, found)):
        raise ThieleError(*faults)
    return found


def _interest_faults(draft: Draft, rate: ir.Node) -> list[Diagnostic]:
    """As in a basis, a rate of 1 or more needs its `%`. So does a shift: `base + 1` is surely meant as one point."""
    is_shift = isinstance(rate, ir.Operation) and rate.operator.linearity is ops.Linearity.SUM
    parts = rate.arguments if isinstance(rate, ir.Operation) and is_shift else (rate,)
    if not any(isinstance(part, ir.Base) for part in parts):
        parts = (rate,)
    return [fault for part in parts for fault in rate_faults(draft, part)]
