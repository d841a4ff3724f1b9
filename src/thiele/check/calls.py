"""Checking a call against its signature, or against a lookup table's columns."""

from thiele.check import facts as f
from thiele.check import signatures as s
from thiele.check.conditions import Conditions
from thiele.check.flows import multiples
from thiele.check.meaning import Analyser, Meaning, fault, joined, stepped
from thiele.check.program import Program, Scope
from thiele.errors import ThieleError, listing, suggest
from thiele.syntax import nodes as n
from thiele.tables.life_table import BadTableError
from thiele.tables.lookup import Lookup

_FINE = Meaning("unknown")


def lookup_of(node: n.Call, program: Program, scope: Scope) -> tuple[str, Lookup | None, int | None] | None:
    """The table that a call reads and the column that it gives, or None if it calls a built-in."""
    callee = node.callee
    owner = callee.owner if isinstance(callee, n.Member) else callee
    if not (isinstance(owner, n.Name) and isinstance(scope.symbols.get(owner.name), n.Table)):
        return None
    lookup = program.tables[owner.name].lookup if owner.name in program.tables else None
    if lookup is None:
        return owner.name, None, None
    if isinstance(callee, n.Member):
        return owner.name, lookup, lookup.index_of(callee.member.name)
    return owner.name, lookup, len(node.arguments) if lookup.chosen is None else lookup.chosen


def analyse(analyser: Analyser, node: n.Call) -> Meaning:
    if found := lookup_of(node, analyser.program, analyser.scope):
        return _lookup(analyser, node, *found)
    callee = node.callee
    if not isinstance(callee, n.Name) or callee.name not in s.CALLS:
        if (meaning := analyser.of(callee)).kind == "unknown":
            return meaning
        remedy = (
            "write `q(...)` around a table for its rate" if meaning.kind == "mortality" else "write `*` to multiply"
        )
        return fault(callee.span, f"`{callee.span.text}` is not a function or a lookup table", remedy)
    name, signature = callee.name, s.CALLS[callee.name]
    if wrong := _shape_fault(node, name, signature):
        return wrong
    if name in s.FORMS:
        return _form(analyser, node, name, signature)
    takes = [signature.arguments[min(i, len(signature.arguments) - 1)] for i in range(len(node.arguments))]
    parts = [_argument(analyser, argument, kind) for argument, kind in zip(node.arguments, takes, strict=True)]
    parts += [_argument(analyser, entry.value, signature.options[entry.name.name]) for entry in node.options]
    if name in s.RESULTS:
        return _result(analyser.program, node, name, parts)
    if name in s.RATES:
        return _rate(analyser, node, name, parts)
    if name in s.LAWS:
        return joined("mortality", parts, {f.LIMIT} if name == "de_moivre" else ())
    meaning = joined("number", parts)
    if name == "exp" and f.POWER in meaning.facts:
        return joined("number", parts, {f.SPIKE})
    if name in s.BRANCHING and f.CLOCK in meaning.facts:
        return joined("number", parts, {f.JUMPS})
    return stepped(meaning) if name in s.STEPPING else meaning


def _shape_fault(node: n.Call, name: str, signature: s.Signature) -> Meaning | None:
    usage, given, most = f"write `{signature.usage}`", len(node.arguments), len(signature.arguments)
    if given < most - max(signature.optional, 0) or (given > most and signature.optional >= 0):
        return fault(node.span, f"`{name}` cannot take {given} argument{'s' * (given != 1)}", usage)
    seen = set()
    for entry in node.options:
        option = entry.name.name
        if option in seen:
            return fault(entry.name.span, f"`{option}:` is given twice", "keep one")
        if option not in signature.options and name != "with":
            return fault(entry.name.span, f"`{name}` takes no `{option}:`", suggest(option, signature.options) or usage)
        seen.add(option)
    if missing := [f"{option}:" for option in signature.required if option not in seen]:
        return fault(node.span, f"`{name}` needs {listing(missing, 'and')}", usage)
    if name == "probability" and ("at" in seen) == ("throughout" in seen):
        return fault(node.span, "`probability` needs one of `at:` and `throughout:`", usage)
    # In `max(100,000, x)` the comma would pass for one between arguments.
    for before, after in zip(node.arguments, node.arguments[1:], strict=False):
        text, gap = after.span.source.text, before.span.end
        if after.span.start == gap + 1 and text[gap - 1].isdigit() and text[gap + 1] == "0" and text[gap + 2].isdigit():
            return fault(after.span, "this comma is inside a number", "group digits with `_`, as in `100_000`")
    return None


def _argument(analyser: Analyser, node: n.Expr, takes: s.Parameter) -> Meaning:
    program = analyser.program
    if takes == "number" or takes == "mortality":
        return analyser.want(node, takes)
    if takes == "scale":
        return _scale(analyser, node)
    if takes == "order" or isinstance(takes, tuple):
        return _words(node, s.SOURCES if isinstance(takes, str) else takes, several=takes == "order")
    if takes in ("basis", "life", "label"):
        known = {"basis": list(program.scopes), "life": list(program.lives), "label": list(program.labels)}[takes]
        if (isinstance(node, n.Name) and node.name in known) or (program.is_library and takes != "basis"):
            return _FINE
        word = node.span.text.strip('"')
        return fault(node.span, f"there is no {takes} `{node.span.text}`", suggest(word, known) or "declare it first")
    if program.is_library and node.span.source in program.sources:
        return _FINE
    try:
        if takes == "flows":
            factors = [factor for m in multiples(node, program, analyser.scope) for _, factor in m.factors]
            return joined("unknown", [analyser.want(factor, "number") for factor in factors])
        conditions = Conditions(program)
        (conditions.one_state if takes == "state" else conditions.holds_in)(node)
    except ThieleError as problem:
        return Meaning("unknown", faults=problem.diagnostics)
    return _FINE


def _words(node: n.Expr, known: tuple[str, ...], several: bool) -> Meaning:
    allowed = listing([f'"{word}"' for word in known])
    if not isinstance(node, n.Text):
        return fault(node.span, "this takes a word in quotes", f"write {allowed}")
    words = node.value.replace(",", " ").split() if several else [node.value]
    for word in words:
        if word not in known:
            return fault(node.span, f'"{word}" is not one of the choices', suggest(word, known, f"write {allowed}"))
    return fault(node.span, "a source is named twice", "name each once") if len(set(words)) < len(words) else _FINE


def _scale(analyser: Analyser, node: n.Expr) -> Meaning:
    found = analyser.of(node)
    if found.kind not in ("table", "mortality") or found.faults:
        return analyser.want(node, "number")
    symbol = analyser.scope.symbols.get(node.name) if isinstance(node, n.Name) else None
    if isinstance(symbol, n.Let):
        return _scale(analyser, symbol.value)
    if isinstance(node, n.If):
        return joined("unknown", [found, _scale(analyser, node.then), _scale(analyser, node.otherwise)])
    if (name := analyser.table_named(node)) is None:
        return fault(node.span, "this is not an improvement scale", "name a table that holds one")
    try:
        analyser.program.table(name).scale  # noqa: B018 - reading it checks it
    except BadTableError as problem:
        return fault(
            node.span, f"table `{name}` cannot serve as an improvement scale: {problem.args[0]}", problem.args[1]
        )
    return found


def _rate(analyser: Analyser, node: n.Call, name: str, parts: list[Meaning]) -> Meaning:
    parts.append(analyser.ages(node.span))
    if not parts[-1].faults:
        selections = [life.selected for life in analyser.program.lives.values() if life.selected is not None]
        inside = [selected for selected in selections if node in selected.walk()]
        if inside:
            return fault(node.span, "an age at selection cannot depend on a rate", "write an age")
        parts += [Meaning("number", f.names_in(analyser.of(selected).facts)) for selected in selections]
    meaning = joined("number", parts)
    jumps = name == "improvement" or meaning.facts & {f.TABLE, f.LIMIT, f.SELECT}
    return joined("number", parts, {f.JUMPS}) if jumps else meaning


def reserve_kind(node: n.Call, name: str) -> str:
    """The curve that a reserve result reads. A Zillmer reserve is the net one, adjusted."""
    if name in ("retrospective_reserve", "asset_share"):
        rule = node.option("reserves")
        return "past net" if isinstance(rule, n.Text) and rule.value == "net" else "past gross"
    return {"reserve": "gross", "fpt_reserve": "fpt"}.get(name, "net")


def _result(program: Program, node: n.Call, name: str, parts: list[Meaning]) -> Meaning:
    facts = {f.RESULT} if name in ("epv", "reserve", "net_reserve", "zillmer_reserve") else {f.RESULT, f.BEYOND_MEANS}
    if name not in ("probability", "expected_time", "expected_count"):
        facts.add(f.AMOUNTS)
    if name in s.RESERVES:
        basis = node.option("basis")
        facts |= {f.RESERVE, f.reserve_mark(reserve_kind(node, name), basis.span.text if basis else None)}
        facts |= set() if basis else {f.UNBASED}
    if (name in s.RESERVES or (name == "epv" and node.option("at"))) and not node.option("state"):
        facts.add(f.STATE)
    if (
        name in s.PROFITS
        and not program.is_library
        and not any(isinstance(x, n.ProfitTest) for x in program.statements)
    ):
        return fault(node.span, f"`{name}` needs a profit test", "add `profit_test { reserves: ...  discount: ... }`")
    return joined("number", parts, facts)


def _form(analyser: Analyser, node: n.Call, name: str, signature: s.Signature) -> Meaning:
    """`value` and `with` read their formula on the basis that they name."""
    program, parts = analyser.program, []
    for entry in node.options:
        option = entry.name.name
        if option in signature.options:
            parts.append(_argument(analyser, entry.value, signature.options[option]))
        elif option in program.inputs or option in program.unknowns:
            is_text = option in program.inputs and program.inputs[option].is_text
            parts.append(analyser.want(entry.value, "text" if is_text else "number"))
        else:
            remedy = suggest(option, [*program.inputs, *program.unknowns]) or "declare it with `input`"
            parts.append(fault(entry.name.span, f"`{option}` is not an input or an unknown", remedy))
    basis = node.option("basis")
    scope = program.scopes.get(basis.name, analyser.scope) if isinstance(basis, n.Name) else analyser.scope
    inner = analyser.on(scope).want(node.arguments[0], "number")
    if f.OWN_LINE in inner.facts:
        return fault(node.span, f"`{name}` cannot read a line of the account that it is in", "move it outside")
    if name == "with":
        return joined("number", [inner, *parts], {f.RESULT, f.AMOUNTS})
    meaning = joined("number", [inner._replace(facts=inner.facts - f.TIMED - {f.POLICY_TIME, f.AGE}), *parts])
    return joined("number", [meaning], {f.JUMPS}) if f.CLOCK in meaning.facts else meaning


def _lookup(analyser: Analyser, node: n.Call, name: str, lookup: Lookup | None, result: int | None) -> Meaning:
    analyser.program.used.add(name)
    if name not in analyser.program.tables:
        return _FINE
    if lookup is None:
        return fault(node.callee.span, f"table `{name}` is not a lookup table", f"write `q({name})` for its rate")
    headers, keys = [column.header for column in lookup.columns], len(node.arguments)
    if result is None and isinstance(node.callee, n.Member):
        member = node.callee.member
        return fault(member.span, f"table `{name}` has no column `{member.name}`", suggest(member.name, headers))
    if keys == 2 and len(headers) > 2 and all(header.isdecimal() for header in headers[1:]):
        return fault(
            node.span, f"table `{name}` is a grid, and a lookup reads rows", "write a row for each pair of keys"
        )
    if node.options or result is None or not 0 < keys <= result < len(headers):
        remedy = f"its columns are {listing(headers, 'and')}: give the leading ones as keys"
        return fault(node.span, f"table `{name}` cannot be read with {keys} key{'s' * (keys != 1)}", remedy)
    parts = []
    for key, column in zip(node.arguments, lookup.columns, strict=False):
        if column.is_text and analyser.of(key).kind == "number":
            return fault(
                key.span, f"this key is a number, but table `{name}` has text: {column.first_text}", "mend one of them"
            )
        parts.append(analyser.want(key, "text" if column.is_text else "number"))
    try:
        lookup.require_unique(keys)
    except BadTableError as problem:
        return fault(node.span, f"table `{name}`: {problem.args[0]}", problem.args[1])
    column = lookup.columns[result]
    if column.is_mixed:
        return fault(node.span, f"table `{name}` has text among its numbers: {column.first_text}", "mend that cell")
    return stepped(joined("text" if column.is_text else "number", parts))
