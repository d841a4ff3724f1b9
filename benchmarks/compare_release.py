"""Records what one copy of thiele makes of random specs and books, and compares two such recordings.

    PYTHONPATH=RELEASE/src python benchmarks/compare_release.py record released.jsonl
    PYTHONPATH=src python benchmarks/compare_release.py record current.jsonl
    python benchmarks/compare_release.py compare released.jsonl current.jsonl
    python benchmarks/compare_release.py show book 17

RELEASE is a checkout of the other commit. Only the public API is used, and the specs always come from this
checkout's tests/generator. Numbers must agree to 1e-9 of their own size or, for money, of the size of the contract's
cashflows if that is more. Messages must agree exactly. `compare` exits with status 1 if anything differs.
"""

import argparse
import contextlib
import dataclasses
import json
import math
import re
import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import polars as pl

import thiele

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))
from generator import Spec, faulty_spec, random_book, random_spec

TOLERANCE = 1e-9
COUNTS = {"spec": 2_000, "faulty": 500, "book": 300}
FIRST_SEEDS = {"spec": 0, "faulty": 100_000, "book": 200_000}  # so that the three kinds have different specs
NOT_MONEY = re.compile(
    r"probability|expected_count|expected_time|policies_needed|irr|profit_margin|payback|inflation|growth"
    r"|implied_rate|in_force|exits|times|ages|inputs|step"
)


# Recording


def spec_of(kind: str, seed: int) -> Spec:
    return (faulty_spec if kind == "faulty" else random_spec)(FIRST_SEEDS[kind] + seed)


def book_of(spec: Spec, seed: int) -> pl.DataFrame:
    """Mostly small, but every tenth book is large enough for its policies to share work."""
    return random_book(spec, seed, 120 if seed % 10 == 0 else 8)


def plain(value: object) -> object:
    """A result as JSON can hold it."""
    if isinstance(value, pl.DataFrame):
        return value.to_dict(as_series=False)
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if dataclasses.is_dataclass(value):
        return {field.name: plain(getattr(value, field.name)) for field in dataclasses.fields(value)}
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    return value


def outcome(call: Callable[..., object], *arguments: object, **options: object) -> object:
    try:
        return plain(call(*arguments, **options))
    except thiele.ThieleError as error:
        return {"error": str(error)}
    except Exception as crash:  # One seed's crash is a finding, and must not end the recording.
        return {"crash": f"{type(crash).__name__}: {crash}"}


def portfolio_of(contract: thiele.Contract, spec: Spec, seed: int) -> dict[str, object]:
    run = contract.portfolio(book_of(spec, seed), step="monthly" if seed % 3 == 0 else "yearly")
    return {name: getattr(run, name) for name in ("policies", "cashflows", "totals", "warnings")}


def results_of(kind: str, seed: int, spec: Spec) -> dict[str, object]:
    # The same relative path on both sides, since messages quote it.
    Path("random.contract").write_text(spec.text, encoding="utf-8")
    contract = thiele.load("random.contract")
    results = {"epv": {label: outcome(contract.eval, f"epv({label})") for label in spec.labels}}
    if kind == "book":
        return results | {"portfolio": outcome(portfolio_of, contract, spec, seed)}
    results["eval"] = {expression: outcome(contract.eval, expression) for expression in spec.expressions}
    results["value"] = outcome(contract.value)
    results["warnings"] = outcome(lambda: contract.warnings)
    return results


def cases(counts: dict[str, int]) -> list[tuple[str, int]]:
    """The kinds are interleaved, so that a recording that is cut short still has some of each."""
    every = [(kind, seed) for kind, count in counts.items() for seed in range(count)]
    return sorted(every, key=lambda case: case[1] / COUNTS[case[0]])


def record(path: Path, wanted: list[tuple[str, int]]) -> None:
    print(f"recording {len(wanted):,} cases from {Path(thiele.__file__).parent}", flush=True)
    with path.open("w", encoding="utf-8") as file, tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for kind, seed in wanted:
            spec, start = spec_of(kind, seed), time.process_time()
            results = outcome(results_of, kind, seed, spec)
            seconds = round(time.process_time() - start, 3)
            line = {"kind": kind, "seed": seed, "text": spec.text, "seconds": seconds, "results": results}
            print(json.dumps(line), file=file, flush=True)


# Comparing


def read(path: Path) -> dict[tuple[str, int], dict]:
    """A last line with no line end is still being written, and is left out."""
    lines = map(json.loads, path.read_text(encoding="utf-8").split("\n")[:-1])
    return {(line["kind"], line["seed"]): line for line in lines}


def size_of_cashflows(results: dict) -> float:
    return sum(abs(value) for value in results.get("epv", {}).values() if isinstance(value, float))


def numbers_agree(old: float, new: float, size: float) -> bool:
    both_missing = math.isnan(old) and math.isnan(new)
    return both_missing or math.isclose(old, new, rel_tol=TOLERANCE, abs_tol=TOLERANCE * size)


def failure(value: object) -> str | None:
    return next((key for key in ("crash", "error") if key in value), None) if isinstance(value, dict) else None


def differences(old: object, new: object, place: str, size: float) -> Iterator[tuple[str, str]]:
    """Each difference between two results, as its sort and a description."""
    description = f"{place}\n      was {old!r:.400}\n      now {new!r:.400}"
    if failure(old) != failure(new):
        yield f"{failure(old) or 'result'} became {failure(new) or 'result'}", description
    elif isinstance(old, dict) and isinstance(new, dict):
        if list(old) != [key for key in new if key in old]:  # A release may add fields.
            yield "fields", f"{place}\n      was {list(old)}\n      now {list(new)}"
        for key in old:
            if key in new:
                yield from differences(old[key], new[key], f"{place}/{key}", size)
    elif isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        for index, pair in enumerate(zip(old, new, strict=True)):
            yield from differences(*pair, f"{place}[{index}]", size)
    elif isinstance(old, int | float) and isinstance(new, int | float):
        if not numbers_agree(old, new, 1.0 if NOT_MONEY.search(place) else size):
            yield "number", description
    elif old != new:
        yield "message" if isinstance(old, str) or "warnings" in place else "shape", description


def differences_of(old: dict, new: dict) -> list[tuple[str, str]]:
    if old["text"] != new["text"]:
        return [("spec", "the generator has changed: record both again")]
    return list(differences(old["results"], new["results"], "", size_of_cashflows(old["results"])))


def compare(old_path: Path, new_path: Path, examples: int) -> bool:
    """Print the seeds that differ, by kind of case and sort of difference, and return whether all agree."""
    old, new = read(old_path), read(new_path)
    shared = [case for case in old if case in new]
    found: dict[tuple[str, str], dict[int, str]] = defaultdict(dict)
    for kind, seed in shared:
        for sort, description in differences_of(old[kind, seed], new[kind, seed]):
            found[kind, sort].setdefault(seed, description)
    for (kind, sort), seeds in sorted(found.items()):
        listed = " ".join(map(str, list(seeds)[:20])) + (" ..." if len(seeds) > 20 else "")
        print(f"{kind}, {sort}: {len(seeds)} differ: {listed}")
        for seed in list(seeds)[:examples]:
            print(f"  {kind} {seed}: {seeds[seed]}")
    for kind in COUNTS:
        own = [case for case in shared if case[0] == kind]
        differing = {seed for (its_kind, _), seeds in found.items() if its_kind == kind for seed in seeds}
        before, after = (sum(recording[case]["seconds"] for case in own) for recording in (old, new))
        print(f"{kind}: {len(own):,} compared, {len(differing):,} differ; {before:.1f} s before, {after:.1f} s now")
    if unmatched := len(old.keys() ^ new.keys()):
        print(f"{unmatched:,} cases are in one recording only, and were not compared")
    return bool(shared) and not found


def show(kind: str, seed: int, book_path: Path | None) -> None:
    """Print a case as a spec that can be saved and run."""
    spec = spec_of(kind, seed)
    print(spec.text)
    if spec.mistake:
        print(f"# The mistake: {spec.mistake}")
    for expression in () if kind == "book" else spec.expressions:
        print(f"# {expression}")
    if book_path:
        book_of(spec, seed).write_csv(book_path)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    commands = parser.add_subparsers(dest="command", required=True)
    recording = commands.add_parser("record", help="record the thiele that Python imports")
    recording.add_argument("path", type=Path)
    recording.add_argument("--share", type=float, default=1, help="record this share of the seeds, such as 0.1")
    recording.add_argument("--only", nargs="+", metavar="KIND[:SEED]", help="such as `faulty` or `spec:17`")
    comparing = commands.add_parser("compare", help="compare the cases that two recordings share")
    comparing.add_argument("old", type=Path)
    comparing.add_argument("new", type=Path)
    comparing.add_argument("--examples", type=int, default=2, help="how many seeds of each sort to describe")
    showing = commands.add_parser("show", help="print one case's spec")
    showing.add_argument("kind", choices=COUNTS)
    showing.add_argument("seed", type=int)
    showing.add_argument("--book", type=Path, help="write its policies to this CSV file")
    given = parser.parse_args()

    if given.command == "compare":
        return 0 if compare(given.old, given.new, given.examples) else 1
    if given.command == "show":
        show(given.kind, given.seed, given.book)
        return 0
    wanted = cases({kind: round(given.share * count) for kind, count in COUNTS.items()})
    if given.only:
        wanted = [(kind, seed) for kind, seed in wanted if kind in given.only or f"{kind}:{seed}" in given.only]
    if not wanted:
        parser.error("no case is selected")
    record(given.path, wanted)
    return 0


if __name__ == "__main__":
    sys.exit(main())
