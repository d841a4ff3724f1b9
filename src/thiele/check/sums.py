"""A book's `show` and `expect` lines, which are formulas in the sums over its policies."""

from collections.abc import Mapping

from thiele.check.draft import Draft
from thiele.check.expressions import Resolver
from thiele.check.scope import Viewpoint, mistake
from thiele.errors import suggest
from thiele.ir import nodes as ir
from thiele.ir.book import summed_columns
from thiele.ir.form import walk
from thiele.ir.program import Program
from thiele.ir.signatures import STATISTICS
from thiele.ir.types import Type
from thiele.syntax import nodes as n


class SumScope(Resolver):
    """A scope in which a name is a sum over the book, an earlier `show`, or one of the book's `let`s or tables."""

    def __init__(self, draft: Draft, products: Mapping[str, Program]) -> None:
        super().__init__(draft, Viewpoint(None))
        self.of_product = {name: ["policies", "count", *summed_columns(each)] for name, each in products.items()}
        self.sums = list(dict.fromkeys(["skipped", *(name for names in self.of_product.values() for name in names)]))
        self.shown: dict[str, ir.Node] = {}

    def formula(self, node: n.Expr) -> ir.Node:
        found = self.want(node)
        if not found.faults and (
            found.dependencies.varies_in_time
            or any(isinstance(each, ir.Result) and each.signature not in STATISTICS for each in walk(found))
        ):
            message = "a book's `show` or `expect` reads its sums, and not one policy's results"
            return mistake(node.span, message, "sum it first, with `total EXPR as NAME`, and use that name here")
        return found

    def resolve(self, node: n.Expr) -> ir.Node:
        if isinstance(node, n.Member) and isinstance(node.owner, n.Name) and node.owner.name in self.of_product:
            product, name = node.owner.name, node.member.name
            if name in self.of_product[product]:
                return ir.Input(node.span, Type.NUMBER, f"{product}.{name}")
            message = f"product `{product}` has no sum `{name}`"
            return mistake(node.member.span, message, suggest(name, self.of_product[product]))
        if not isinstance(node, n.Name) or (node.name in self.symbols and node.name not in self.sums):
            return super().resolve(node)
        if node.name in self.sums:
            return ir.Input(node.span, Type.NUMBER, node.name)
        if node.name in self.shown:
            return ir.Named(node.span, node.name, self.shown[node.name])
        return mistake(node.span, f"the book has no sum `{node.name}`", suggest(node.name, [*self.sums, *self.shown]))

    def seen_from(self, viewpoint: Viewpoint) -> "SumScope":
        return self
