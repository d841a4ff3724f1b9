"""`thiele check`."""

from pathlib import Path
from typing import Annotated

import typer

from thiele.cli.shared import AsJson, Settings, pairs, tell
from thiele.report.plain import as_json


def check(
    paths: Annotated[list[Path], typer.Argument(metavar="PATH...", help="Specs, or folders of them.", readable=False)],
    settings: Settings = None,
    json: AsJson = False,
) -> None:
    """Run every `expect` line under those files and folders."""
    from thiele.regression.runner import check_all, specs_under

    results = check_all(specs_under(paths), pairs(settings))
    for result in results:
        tell(result.errors + result.warnings)
        if not json:
            print("\n".join([result.headline, *map(str, result.failures)]))
    statuses = [result.status for result in results]
    counts = {status: statuses.count(status) for status in ("passed", "failed", "broken")}
    print(
        as_json([result.as_data() for result in results])
        if json
        else "specs " + ", ".join(f"{k}: {v}" for k, v in counts.items())
    )
    raise typer.Exit(2 if counts["broken"] else 1 if counts["failed"] else 0)
