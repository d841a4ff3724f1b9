"""The command `thiele check` runs `expect` lines and compares baselines."""

import os
import sys
from pathlib import Path
from typing import Annotated

import typer

from thiele.cli.shared import AsJson, Paths, Settings, pairs
from thiele.cli.terminal import annotate, is_on_github, say, tell
from thiele.errors import error
from thiele.files import refuse_overwriting, write_text
from thiele.report.plain import as_json


def check(
    paths: Paths,
    update: Annotated[
        bool, typer.Option("--update", help="Write the baseline of each contract and book from its results now.")
    ] = False,
    junit: Annotated[Path | None, typer.Option(help="Also write the outcome as JUnit XML.")] = None,
    settings: Settings = None,
    json: AsJson = False,
) -> None:
    """Run every `expect` line and compare every baseline under those files and folders."""
    from thiele.regression.finding import specs_under
    from thiele.regression.inputs import files_read_by
    from thiele.regression.runner import check_all
    from thiele.report import checks

    if update and settings:
        raise error(None, "a baseline records the spec's own inputs", "leave out --set, or --update")
    specs = specs_under(paths, orphans=True)
    if junit:
        refuse_overwriting(junit, files_read_by(specs) if os.path.exists(junit) else specs)
    results = check_all(specs, pairs(settings), update)
    for result in results:
        if not json:
            say(checks.spec_text(result))
        tell(result.errors + result.warnings)
        for line in checks.annotations(result) if is_on_github() else ():
            annotate(line, sys.stderr if json else sys.stdout)
    statuses = [result.status for result in results]
    counts = ", ".join(f"{status}: {statuses.count(status)}" for status in ("passed", "failed", "broken"))
    say(as_json([checks.as_data(result) for result in results]) if json else f"specs {counts}")
    if junit:
        write_text(junit, checks.junit_xml(results))
    if not any(result.checks for result in results):
        tell(["note: these are libraries, with no `expect` line to check"])
    has_nothing = not any(result.checks for result in results) and any(path.is_dir() for path in paths)
    raise typer.Exit(2 if "broken" in statuses else 1 if "failed" in statuses or has_nothing else 0)
