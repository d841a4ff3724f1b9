"""The first pass: each name gets one meaning, and each single statement appears once."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TypeVar

from thiele.check import inputs
from thiele.check.loader import SHAREABLE, Loader
from thiele.check.program import ProfitTest, Program
from thiele.check.signatures import VARIABLES
from thiele.errors import Diagnostic, LimitError, Span, ThieleError, error, suggest
from thiele.syntax import nodes as n

Statement = TypeVar("Statement", bound=n.Node)
_RESERVED = {*VARIABLES, "if", "not", "by"}


class Faults(list[Diagnostic]):
    @contextmanager
    def collecting(self) -> Iterator[None]:
        """Note what goes wrong in the block, and carry on."""
        try:
            yield
        except LimitError:
            raise
        except ThieleError as problem:
            self.extend(problem.diagnostics)

    def twice(self, what: str, span: Span, earlier: Span, remedy: str = "rename one of them") -> None:
        self.append(Diagnostic(span, what, remedy, ((earlier, "the first is here"),)))


def statements(program: Program, kind: type[Statement]) -> list[Statement]:
    return [statement for statement in program.statements if isinstance(statement, kind)]


def single(program: Program, kind: type[Statement], word: str, faults: Faults) -> Statement | None:
    found = [node for node in statements(program, kind) if getattr(node, "kind", word) == word]
    for extra in found[1:]:
        faults.twice(f"`{word}` is given twice", extra.span, found[0].span, "keep one")
    return found[0] if found else None


def declare(program: Program, loader: Loader, faults: Faults) -> None:
    program.is_library = all(isinstance(statement, SHAREABLE) for statement in program.statements)
    title = single(program, n.Title, "contract", faults)
    program.title = title.text if title else Path(program.source.name).stem
    for statement in program.statements:
        if isinstance(statement, n.States):
            for name in statement.names:
                _claim(program, name, name, faults)
        elif isinstance(statement, n.Declaration) and _claim(program, statement.name, statement, faults):
            with faults.collecting():
                _file_away(program, loader, statement)
    for basis in statements(program, n.Basis):
        for let in (line for line in basis.lines if isinstance(line, n.Let)):
            _basis_let(program, let, faults)
    for label in (line.label for block in statements(program, n.Cashflows) for line in block.lines):
        if label.name in program.labels:
            faults.twice(f"the label `{label.name}` is used twice", label.span, program.labels[label.name].span)
        program.labels.setdefault(label.name, label)
    for show in statements(program, n.Show):
        heading = show.name.name if show.name else show.value.span.text
        if heading in program.shows:
            faults.twice(f"`{heading}` is shown twice", show.span, program.shows[heading].span, "name one with `as`")
        program.shows.setdefault(heading, show)
    program.expects = statements(program, n.Expect)
    program.status = status.condition if (status := single(program, n.Status, "status", faults)) else None
    program.term = term.years if (term := single(program, n.Term, "term", faults)) else None
    if test := single(program, n.ProfitTest, "profit_test", faults):
        with faults.collecting():
            program.profit_test = _profit_test(test)


def _is_reserved(name: n.Name | n.Word, faults: list[Diagnostic]) -> bool:
    if name.name in _RESERVED:
        other = "issue_age" if name.name == "age" else f"policy_{name.name}"
        message = f"`{name.name}` is built in, and cannot be redefined"
        faults.append(Diagnostic(name.span, message, f"choose another name, such as `{other}`"))
    return name.name in _RESERVED


def _claim(program: Program, name: n.Name, symbol: n.Node, faults: Faults) -> bool:
    symbols = program.scope.symbols
    if name.name in symbols:
        earlier = symbols[name.name]
        both = {type(earlier), type(symbol)} == {n.Input, n.Solve}
        remedy = "`solve` declares its unknown: remove the `input`" if both else "rename one of them"
        faults.twice(f"`{name.name}` is declared twice", name.span, earlier.span, remedy)
    elif not _is_reserved(name, faults):
        symbols[name.name] = symbol
        return True
    return False


def _basis_let(program: Program, let: n.Let, faults: Faults) -> None:
    earlier = program.scope.symbols.get(let.name.name)
    if earlier is not None and not isinstance(earlier, n.Let | n.Input):
        message = f"`{let.name.name}` is not a `let` or an input, so a basis cannot replace it"
        faults.twice(message, let.name.span, earlier.span)
    elif not _is_reserved(let.name, faults):
        program.basis_lets.setdefault(let.name.name, let)


def _file_away(program: Program, loader: Loader, node: n.Declaration) -> None:
    name = node.name.name
    match node:
        case n.Input():
            program.inputs[name] = inputs.declare(node)
        case n.Life():
            program.lives[name] = node
        case n.Solve():
            program.unknowns[name] = node
        case n.Table():
            program.tables[name] = loader.table(program, node)
        case n.Account():
            program.scope.symbols[name] = program.accounts[name] = _with_own_lines(node)
            _check_lines(node)


def _with_own_lines(account: n.Account) -> n.Account:
    """A line's name means that line from the next line on; `opening` means the balance throughout."""
    earlier = {"opening"}

    def own(node: n.Node) -> n.Node | None:
        if isinstance(node, n.Call):
            # A line called `q` must not hide the function.
            inner = {"arguments": node.arguments, "options": node.options}
            return node.model_copy(update={k: tuple(part.rewritten(own) for part in v) for k, v in inner.items()})
        return n.OwnLine(span=node.span, name=node.name) if isinstance(node, n.Name) and node.name in earlier else None

    lines = []
    for line in account.lines:
        lines.append(
            line if line.name.name == "opening" else line.model_copy(update={"value": line.value.rewritten(own)})
        )
        earlier.add(line.name.name)
    return account.model_copy(update={"lines": tuple(lines)})


def _entries(lines: tuple[n.Entry, ...], owner: str, span: Span, needed: dict[str, str]) -> dict[str, n.Entry]:
    found: dict[str, n.Entry] = {}
    for line in lines:
        if found.setdefault(line.name.name, line) is not line:
            raise error(line.name.span, f"{owner} has two lines named `{line.name.name}`", "rename or remove one")
    for name, example in needed.items():
        if name not in found:
            raise error(span, f"{owner} has no `{name}` line", f"add `{name}: {example}`")
    return found


def _check_lines(account: n.Account) -> None:
    needed = {"opening": "0", "closing": "opening * 1.04"}
    faults: list[Diagnostic] = []
    for line in _entries(account.lines, f"account `{account.name.name}`", account.name.span, needed).values():
        if _is_reserved(line.name, faults):
            raise ThieleError(*faults)


def _profit_test(node: n.ProfitTest) -> ProfitTest:
    known = ("basis", "reserves", "discount")
    for line in node.lines:
        if line.name.name not in known:
            raise error(line.name.span, f"a profit test has no `{line.name.name}` line", suggest(line.name.name, known))
    lines = _entries(node.lines, "the profit test", node.span, {"reserves": "none", "discount": "10%"})
    rule, basis = lines["reserves"].value, lines["basis"].value.span.text if "basis" in lines else None
    word = rule.name if isinstance(rule, n.Name) else None
    reserves = "none" if word == "none" else "zeroised" if word in ("zeroised", "zeroized") else rule
    return ProfitTest(node.span, node.frequency, basis, reserves, lines["discount"].value)  # type: ignore[arg-type]
