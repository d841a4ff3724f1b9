"""The command from a cold process, Parquet to Parquet: its time and its peak memory as the book grows."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from timing import ROOT, verdict

MAKE = "import rivals, sys; rivals.policies(int(sys.argv[1]), True).write_parquet(sys.argv[2])"


def run(book: Path, *options: str, **environment: str) -> tuple[float, float]:
    """Seconds, and megabytes."""
    spec, folder = ROOT / "tests/cases/portfolio/new_business.contract", book.parent
    outputs = ["-o", folder / "out.parquet", "--cashflows", folder / "cashflows.csv", "--step", "monthly"]
    start = time.perf_counter()
    command = [sys.executable, "-m", "thiele", "portfolio", spec, book, *outputs, *options]
    _, status, usage = os.wait4(
        subprocess.Popen(command, stdout=subprocess.DEVNULL, env=os.environ | environment).pid, 0
    )
    assert status == 0
    return time.perf_counter() - start, usage.ru_maxrss / 1024


with tempfile.TemporaryDirectory() as folder:
    books = {size: Path(folder, f"{size}.parquet") for size in (1_000_000, 10_000_000)}
    for size, book in books.items():
        subprocess.run([sys.executable, "-c", MAKE, str(size), book], check=True, cwd=ROOT / "benchmarks")
    print(f"a million, compiling the kernels: {run(books[1_000_000], NUMBA_CACHE_DIR=folder)[0]:.1f} s")
    (short, _), (long, memory) = (min(run(book) for _ in range(2)) for book in books.values())
    print(f"a million: {short:.1f} s; ten million: {long:.1f} s")
    verdict("ten million, in megabytes", memory, 1_000, at_most=True)
    verdict("ten million, over one million", long / short, 10, at_most=True)
    short, long = (run(book, "--scheduler", "local")[0] for book in books.values())
    print(f"on a local cluster, a million: {short:.1f} s; ten million: {long:.1f} s")
