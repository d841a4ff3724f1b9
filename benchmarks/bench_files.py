"""The command from a cold process, file to file: its time and its peak memory as the book grows.

Name `dated`, `shared` or `cluster` to run only those parts.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from timing import ROOT, verdict

MILLION = 1_000_000
# Books are made in another process, since a child's peak memory counts its parent's.
MAKE_DATED = """
import loops, polars, sys
with open(sys.argv[2], "wb") as file:
    for part in range(int(sys.argv[1]) // 1_000_000):
        policies = loops.policies("protection", 1_000_000, seed=part).with_row_index("policy_id", part * 1_000_000)
        policies.write_csv(file, include_header=not part)
"""
MAKE_SHARED = "import rivals, sys; rivals.policies(int(sys.argv[1]), True).write_parquet(sys.argv[2])"
DATED = [ROOT / "tests/cases/books/protection.contract", "--date", "2026-12-31"]
SHARED = [ROOT / "tests/cases/portfolio/new_business.contract", "--step", "monthly"]


def made(script: str, size: int, book: Path) -> Path:
    subprocess.run([sys.executable, "-c", script, str(size), book], check=True, cwd=ROOT / "benchmarks")
    return book


def run(arguments: list[Path | str], book: Path) -> tuple[float, float]:
    """Seconds, and megabytes."""
    (spec, *options), folder = arguments, book.parent
    outputs = ["-o", folder / "out.parquet", "--cashflows", folder / "cashflows.csv"]
    start = time.perf_counter()
    command = [sys.executable, "-m", "thiele", "portfolio", spec, book, *outputs, *options]
    _, status, usage = os.wait4(subprocess.Popen(command, stdout=subprocess.DEVNULL).pid, 0)
    assert status == 0
    took, megabytes = time.perf_counter() - start, usage.ru_maxrss / 1024
    print(f"  {book.name}: {took:.1f} s, {usage.ru_utime + usage.ru_stime:.1f} s of processor time, {megabytes:.0f} MB")
    return took, megabytes


def growth(arguments: list[Path | str], script: str, suffix: str, folder: Path) -> None:
    """The first run may have to compile, so a million is run twice."""
    small, large = (made(script, size, folder / f"{size}{suffix}") for size in (MILLION, 10 * MILLION))
    (short, _), (long, memory) = min(run(arguments, small) for _ in range(2)), run(arguments, large)
    verdict("  ten million, in megabytes", memory, 1_000, at_most=True)
    verdict("  ten million, over one million", long / short, 10, at_most=True)


def dated(folder: Path) -> None:
    print("dated policies, CSV to Parquet")
    growth(DATED, MAKE_DATED, ".csv", folder)


def shared(folder: Path) -> None:
    print("new business at whole ages, Parquet to Parquet")
    growth(SHARED, MAKE_SHARED, ".parquet", folder)


def cluster(folder: Path) -> None:
    print("dated policies on a local cluster")
    run([*DATED, "--scheduler", "local"], made(MAKE_DATED, MILLION, folder / f"{MILLION}.csv"))


if __name__ == "__main__":
    parts = {"dated": dated, "shared": shared, "cluster": cluster}
    for part in sys.argv[1:] or parts:
        with tempfile.TemporaryDirectory() as name:
            parts[part](Path(name))
