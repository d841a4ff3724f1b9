"""The first pass: each name gets one meaning, and each single statement appears once."""

from pathlib import Path

from thiele.check import inputs, scenarios
from thiele.check.built_ins import VARIABLES
from thiele.check.draft import Draft, Faults
from thiele.check.loader import SHAREABLE, Loader
from thiele.errors import Diagnostic, Span, ThieleError, error, suggest
from thiele.syntax import nodes as n

_RESERVED = {*VARIABLES, "if", "not", "by"}


def declare(draft: Draft, loader: Loader, faults: Faults) -> None:
    draft.is_library = all(isinstance(statement, SHAREABLE) for statement in draft.statements)
    title = draft.single(n.Title, "contract", faults)
    draft.title = title.text if title else Path(draft.source.name).stem
    for statement in draft.statements:
        if isinstance(statement, n.States):
            for name in statement.names:
                _claim(draft, name, name, faults)
        elif isinstance(statement, n.Declaration) and _claim(draft, statement.name, statement, faults):
            with faults.collecting():
                _file_away(draft, loader, statement)
    for basis in draft.all(n.Basis):
        for let in (line for line in basis.lines if isinstance(line, n.Let)):
            _basis_let(draft, let, faults)
    for block in draft.all(n.Cashflows):
        for line in block.lines:
            _, earlier = draft.labels.setdefault(line.label.name, (block.group, line))
            if earlier is not line:
                faults.twice(f"the label `{line.label.name}` is used twice", line.label.span, earlier.label.span)
    for stress in draft.all(n.Stress):
        if (first := draft.stresses.setdefault(stress.name.name, stress)) is not stress:
            faults.twice(f"stress `{stress.name.name}` is declared twice", stress.name.span, first.name.span)
    for show in draft.all(n.Show):
        heading = show.heading
        if heading in draft.shows:
            faults.twice(f"`{heading}` is shown twice", show.span, draft.shows[heading].span, "name one with `as`")
        draft.shows.setdefault(heading, show)
    draft.status = status.condition if (status := draft.single(n.Status, "status", faults)) else None
    draft.term = term.years if (term := draft.single(n.Term, "term", faults)) else None
    draft.issued = issued.date if (issued := draft.single(n.Issued, "issued", faults)) else None
    if test := draft.single(n.ProfitTest, "profit_test", faults):
        with faults.collecting():
            draft.profit_test = _with_known_lines(test)


def _is_reserved(name: n.Name | n.Word, faults: list[Diagnostic]) -> bool:
    if name.name in _RESERVED:
        other = "issue_age" if name.name == "age" else f"policy_{name.name}"
        message = f"`{name.name}` is built in, and cannot be redefined"
        faults.append(Diagnostic(name.span, message, f"choose another name, such as `{other}`"))
    return name.name in _RESERVED


def _claim(draft: Draft, name: n.Name, symbol: n.Node, faults: Faults) -> bool:
    symbols = draft.symbols
    if name.name in symbols:
        earlier = symbols[name.name]
        both = {type(earlier), type(symbol)} == {n.Input, n.Solve}
        remedy = "`solve` declares its unknown: remove the `input`" if both else "rename one of them"
        faults.twice(f"`{name.name}` is declared twice", name.span, earlier.span, remedy)
    elif not _is_reserved(name, faults):
        symbols[name.name] = symbol
        return True
    return False


def _basis_let(draft: Draft, let: n.Let, faults: Faults) -> None:
    earlier = draft.symbols.get(let.name.name)
    if earlier is not None and not isinstance(earlier, n.Let | n.Input):
        message = f"`{let.name.name}` is not a `let` or an input, so a basis cannot replace it"
        faults.twice(message, let.name.span, earlier.span)
    elif not _is_reserved(let.name, faults):
        draft.basis_lets.setdefault(let.name.name, let)


def _file_away(draft: Draft, loader: Loader, node: n.Declaration) -> None:
    name = node.name.name
    match node:
        case n.Input():
            draft.inputs[name] = inputs.declare(node)
        case n.Life():
            draft.lives[name] = node
        case n.Solve():
            draft.unknowns[name] = node
        case n.Table():
            draft.tables[name] = loader.table(draft, node)
        case n.Scenarios():
            draft.scenarios[name] = scenarios.declare(draft, loader, node)
        case n.Account():
            draft.symbols[name] = draft.accounts[name] = _with_own_lines(
                node, has_own_growth=any(each.name.name == "growth_of" for each in draft.all(n.Table))
            )
            _check_lines(node)


def _with_own_lines(account: n.Account, has_own_growth: bool) -> n.Account:
    """A line's name means that line from the next line on; `opening` means the balance throughout."""
    earlier = {"opening"}

    def own(node: n.Node) -> n.Node | None:
        if isinstance(node, n.Call):
            # A line called `q` must not hide the function.
            inner = {"arguments": node.arguments, "options": node.options}
            if node.callee.span.text == "growth_of" and not has_own_growth:
                inner["arguments"] = (*node.arguments, n.StepLength(span=node.span, years=1 / account.frequency))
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


def _with_known_lines(node: n.ProfitTest) -> n.ProfitTest:
    known = ("basis", "reserves", "discount", "tax", "capital")
    for line in node.lines:
        if line.name.name not in known:
            raise error(line.name.span, f"a profit test has no `{line.name.name}` line", suggest(line.name.name, known))
    _entries(node.lines, "the profit test", node.span, {"reserves": "none", "discount": "10%"})
    return node
