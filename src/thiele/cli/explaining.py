"""The command `thiele explain` shows the working of one contract's result, or traces one policy of a file."""

from pathlib import Path
from typing import Annotated

import typer

from thiele.check.books import is_book
from thiele.cli import analysing
from thiele.cli.books import (
    BasisName,
    PolicyFile,
    RunOptions,
    Sheet,
    SpecOrBook,
    ValuationDate,
    open_run,
)
from thiele.cli.shared import AsJson, Settings
from thiele.cli.terminal import say, say_written, tell, width
from thiele.cli.valuing import Detail
from thiele.errors import error
from thiele.files import replacing
from thiele.report.plain import as_json


def explain(
    spec: SpecOrBook,
    expression: Annotated[
        str | None,
        typer.Argument(metavar="[EXPR]", help='Such as "epv(claim)" or "reserve(10)". With --policy, "epv(loss)".'),
    ] = None,
    policy: Annotated[str | None, typer.Option(metavar="ID", help="Trace this policy of a file.")] = None,
    row: Annotated[int | None, typer.Option(metavar="N", help="Its row, if several have that id.")] = None,
    policies: PolicyFile = None,
    sheet: Sheet = None,
    date: ValuationDate = None,
    basis: BasisName = None,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="Write the policy's payments: .csv, .parquet or .xlsx.")
    ] = None,
    settings: Settings = None,
    detail: Detail = False,
    json: AsJson = False,
) -> None:
    """Show the working of an EPV or a reserve in rows that sum to it, for a spec or for one policy of a file."""
    if policy is None:
        if is_book(spec) or any(each is not None for each in (row, policies, sheet, date, output)):
            raise error(None, "no policy is named", "add `--policy ID`, with an id from the policy file")
        if basis is not None:
            raise error(None, "--basis goes with --policy", f'write it in the formula: "epv(loss, basis: {basis})"')
        if expression is None:
            raise error(None, "there is nothing to explain", 'add a formula such as "epv(loss)" or "reserve(10)"')
        analysing.explain(spec, expression, settings=settings, detail=detail, json=json)
        return
    from thiele.portfolio.one_policy import SkippedPolicy, find_policy
    from thiele.portfolio.run import Request
    from thiele.portfolio.sinks import writer_for
    from thiele.report.book_policy import PolicyTrace, skipped_data, skipped_text

    if policies is None and not is_book(spec):
        raise error(None, f"{spec} is a spec, so it names no policy file", "add `--policies FILE`")
    run = open_run(spec, RunOptions(policies, sheet, date, basis, settings), Request(), [output] if output else [])
    writers = {output: writer_for(output)} if output else {}
    found = find_policy(run, policy.strip(), row)
    if isinstance(found, SkippedPolicy):
        say(as_json(skipped_data(run, found)) if json else skipped_text(run, found, width()))
        if output:
            raise error(None, f"a policy that is skipped has no payments to write to {output}", "leave out -o")
        return
    trace = PolicyTrace(run, found, expression or "epv(loss)")
    for path, writer in writers.items():
        with replacing(path) as draft, writer(draft) as write:
            write(trace.payments())
    with_payments = detail or (output is None and width() is None)
    say(as_json(trace.data()) if json else trace.text(with_payments, width()))
    if output and not json:
        say_written(output)
    tell(found.warnings)
