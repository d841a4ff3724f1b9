"""Checking a `.book` file and the products that it names."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TypeVar

from thiele.check import doubts, stresses
from thiele.check.book_files import BookFiles, Gathered, ProductFiles
from thiele.check.checker import Spec, compile_source, expect_of, raise_errors
from thiele.check.columns import ColumnScope, names_used
from thiele.check.draft import Draft, Faults
from thiele.check.loader import Loader, Snapshot, beside
from thiele.check.sums import SumScope
from thiele.errors import Diagnostic, Source, Span, ThieleError, error, suggest
from thiele.ir import nodes as ir
from thiele.ir.book import Book, DateOrder, ProductRules, Rules, Skip, reserved_types, unused_stress_lines
from thiele.ir.program import Program, Show
from thiele.ir.types import Type
from thiele.syntax import nodes as n
from thiele.syntax.parser import parse_formula

Statement = TypeVar("Statement", bound=n.Node)

_ORDERS: tuple[DateOrder, ...] = ("day first", "month first")


@dataclass(frozen=True, eq=False, kw_only=True)
class BookSpec(Book):
    """A book with what was written in it, so that its formulas can be resolved once the policy file is open."""

    statements: Sequence[n.Node]
    scope: SumScope

    def formula(self, text: str) -> ir.Node:
        found = self.scope.formula(parse_formula(text))
        raise_errors(found.faults)
        return found

    def rules(self, headers: Sequence[str]) -> Rules:
        scope = ColumnScope(self.scope.draft, headers)
        skips = [
            Skip(each.span, scope.formula(each.condition, Type.CONDITION)) for each in _all(self.statements, n.Skip)
        ]
        shared = [line for block in _all(self.statements, n.Columns) for line in block.lines]
        products = {}
        for node in _all(self.statements, n.Product):
            program = self.products[node.name.name]
            lines = {line.name.name: line for line in (*shared, *node.lines) if line.name.name in _settable(program)}
            products[node.name.name] = ProductRules(
                None if node.condition is None else scope.formula(node.condition, Type.CONDITION),
                {name: scope.formula(line.value, _settable(program)[name]) for name, line in lines.items()},
            )
        formulas = [skip.condition for skip in skips]
        formulas += [
            each for rules in products.values() for each in ir.present(rules.condition, *rules.formulas.values())
        ]
        raise_errors([fault for formula in formulas for fault in formula.faults])
        return Rules(tuple(skips), products)


def is_book(path: Path) -> bool:
    return path.suffix.lower() == ".book"


def compile_book(path: Path, loader: Loader | None = None) -> BookSpec:
    loader = loader or Loader()
    return compile_book_source(loader.source(path), loader)


def compile_book_source(source: Source, loader: Loader) -> BookSpec:
    gathered, faults = Draft(source), Faults()
    BookFiles(loader).gather(gathered)
    statements = gathered.statements
    library = [each for each in statements if not isinstance(each, n.BookStatement | n.Show | n.Expect)]
    totals = [line for line in _all(statements, n.Show) if line.summed]
    own = compile_source(source, Gathered(loader, gathered, library), is_book=True)
    products = _products(statements, loader, ProductFiles(loader, gathered, [*library, *totals]), faults)
    raise_errors(faults)
    faults += _setting_faults(statements, products)
    faults += _scenario_faults(statements, products)
    faults += _stress_faults(gathered, products)
    scope = SumScope(own.scope.draft, products)
    shows = _shows(scope, [line for line in _all(statements, n.Show) if not line.summed], faults)
    expects = [expect_of(line, scope.formula(line.value)) for line in _all(statements, n.Expect)]
    faults += [fault for line in expects for fault in line.value.faults]
    title, policies = _latest(gathered, n.BookTitle, "book", faults), _latest(gathered, n.Policies, "policies", faults)
    valued = _latest(gathered, n.Valued, "valued", faults)
    book = BookSpec(
        own=own,
        products=products,
        title=title.text if title else Path(source.name).stem,
        policies=beside(policies.path) if policies else None,
        sheet=policies.sheet.value if policies and policies.sheet else None,
        date_order=_date_order(policies, faults),
        valuation_day=_valuation_day(own, valued, faults),
        basis=_basis(valued, products, faults),
        totals=tuple(line.heading for line in totals),
        shows=shows,
        expects=tuple(expects),
        column_names=tuple(names_used(scope, _row_formulas(statements))),
        warnings=tuple(doubts.bare_dates(gathered)),
        statements=statements,
        scope=scope,
    )
    raise_errors(faults)
    return book


def _all(statements: Iterable[n.Node], kind: type[Statement]) -> list[Statement]:
    return [statement for statement in statements if isinstance(statement, kind)]


def _latest(gathered: Draft, kind: type[Statement], word: str, faults: Faults) -> Statement | None:
    """The book's own statement of that kind, or else that of the last book that it imports."""
    found = gathered.all(kind)
    own = [each for each in found if gathered.is_own(each.span)]
    for extra in own[1:]:
        faults.twice(f"`{word}` is given twice", extra.span, own[0].span, "keep one")
    return own[0] if own else found[-1] if found else None


def _products(statements: Sequence[n.Node], loader: Loader, files: ProductFiles, faults: Faults) -> dict[str, Spec]:
    nodes, products = dict[str, n.Product](), dict[str, Spec]()
    for node in _all(statements, n.Product):
        if (earlier := nodes.setdefault(node.name.name, node)) is not node:
            faults.twice(f"product `{node.name.name}` is declared twice", node.name.span, earlier.name.span)
        else:
            with faults.collecting():
                products[node.name.name] = _product(node, loader, files)
    # Each product reads a shared library for itself, and would tell of its mistakes again.
    faults[:] = {str(fault): fault for fault in faults}.values()
    if not nodes:
        start = Span(files.gathered.source, 0, 0)
        faults.append(Diagnostic(start, "this book has no product", 'add `product NAME from "SPEC"`'))
    # A product travels to another process as the whole book's files, since the book's lines are part of it.
    contents = {name: data for spec in products.values() for name, data in spec.scope.draft.contents.items()}
    path, snapshot = Path(files.gathered.source.name), Snapshot(contents)
    return {name: replace(spec, again=partial(_product_again, path, snapshot, name)) for name, spec in products.items()}


def _product_again(path: Path, snapshot: Snapshot, name: str) -> Program:
    return compile_book(path, snapshot).products[name]


def _product(node: n.Product, loader: Loader, files: ProductFiles) -> Spec:
    try:
        spec = compile_source(loader.source(beside(node.path), node.path.span), files)
    except ThieleError as problem:
        raise ThieleError(*(_for_product(fault, node, files.gathered) for fault in problem.diagnostics)) from None
    if spec.is_library:
        raise error(node.path.span, f"{spec.source.name} holds no contract", "name a product's spec, or `import` this")
    return spec


def _for_product(fault: Diagnostic, node: n.Product, gathered: Draft) -> Diagnostic:
    """A mistake in one of the book's own lines may be a mistake for only some of its products."""
    if fault.span is not None and fault.span.source in gathered.sources and fault.span != node.path.span:
        return replace(fault, message=f"for product `{node.name.name}`, {fault.message}")
    return fault


def _settable(program: Program) -> dict[str, Type]:
    """The names that a row can set for that product, with their types."""
    reserved = reserved_types(program)
    inputs = {name: declared.type for name, declared in program.inputs.items()}
    return reserved | dict.fromkeys(program.unknowns, Type.NUMBER) | inputs


def _setting_faults(statements: Sequence[n.Node], products: Mapping[str, Program]) -> Faults:
    faults, in_any = Faults(), [name for program in products.values() for name in _settable(program)]
    blocks = [([line for block in _all(statements, n.Columns) for line in block.lines], "any product", in_any)]
    for node in _all(statements, n.Product):
        blocks.append((list(node.lines), f"product `{node.name.name}`", list(_settable(products[node.name.name]))))
    for lines, owner, known in blocks:
        seen: dict[str, n.Entry] = {}
        for line in lines:
            name = line.name.name
            if name not in known:
                faults.append(Diagnostic(line.name.span, f"`{name}` is not an input of {owner}", suggest(name, known)))
            if (earlier := seen.setdefault(name, line)) is not line:
                faults.twice(f"`{name}` is set twice", line.name.span, earlier.name.span, "keep one")
    return faults


def _scenario_faults(statements: Sequence[n.Node], products: Mapping[str, Program]) -> list[Diagnostic]:
    """A book is summed scenario by scenario, so its products must have the same number of them."""
    spans = {node.name.name: node.name.span for node in _all(statements, n.Product)}
    counts = [(name, program.scenarios.count) for name, program in products.items() if program.scenarios]
    return [
        Diagnostic(
            spans[name],
            f"product `{name}` has {count:,} scenarios, and `{counts[0][0]}` has {counts[0][1]:,}",
            "give them the same set",
        )
        for name, count in counts
        if count != counts[0][1]
    ]


def _stress_faults(gathered: Draft, products: Mapping[str, Spec]) -> list[Diagnostic]:
    """Each line of the book's own stresses must name something in at least one product."""
    known = [name for spec in products.values() for name in stresses.subjects(spec.scope.draft)]
    own = [span for span in unused_stress_lines(products) if gathered.is_own(span)]
    return [stresses.names_nothing(span, "any product", known) for span in own]


def _row_formulas(statements: Sequence[n.Node]) -> list[n.Expr]:
    products = _all(statements, n.Product)
    lines = [line for block in _all(statements, n.Columns) for line in block.lines]
    lines += [line for product in products for line in product.lines]
    conditions = [skip.condition for skip in _all(statements, n.Skip)]
    conditions += [product.condition for product in products if product.condition is not None]
    return [*conditions, *(line.value for line in lines)]


def _shows(scope: SumScope, lines: Sequence[n.Show], faults: Faults) -> dict[str, Show]:
    shows: dict[str, Show] = {}
    for line in lines:
        value = scope.formula(line.value)
        faults += value.faults
        if line.heading in shows:
            faults.twice(f"`{line.heading}` is shown twice", line.span, shows[line.heading].span, "name one with `as`")
        elif line.name is not None and line.heading in scope.sums:
            faults.append(
                Diagnostic(line.name.span, f"`{line.heading}` is one of the book's sums", "choose another name")
            )
        shows[line.heading], scope.shown[line.heading] = Show(line.span, value, is_summed=False), value
    return shows


def _date_order(policies: n.Policies | None, faults: Faults) -> DateOrder | None:
    if policies is None or policies.dates is None:
        return None
    order = next((each for each in _ORDERS if each == policies.dates.value), None)
    if order is None:
        faults.append(Diagnostic(policies.dates.span, "this is not an order", 'write "day first" or "month first"'))
    return order


def _valuation_day(own: Spec, valued: n.Valued | None, faults: Faults) -> float | None:
    if valued is None:
        return None
    date = own.scope.want(valued.date, Type.DATE)
    if isinstance(fixed := ir.unnamed(date), ir.Constant) and isinstance(fixed.value, float):
        return fixed.value
    remedy = 'write it like `valued at date("2026-12-31")`'
    faults += date.faults or [Diagnostic(date.span, "the valuation date is one plain date", remedy)]
    return None


def _basis(valued: n.Valued | None, products: Mapping[str, Program], faults: Faults) -> str | None:
    if valued is None or valued.basis is None:
        return None
    name = valued.basis.name
    for product, program in products.items():
        if name not in program.bases:
            message = f"product `{product}` has no basis `{name}`"
            faults.append(Diagnostic(valued.basis.span, message, suggest(name, program.bases)))
    return name
