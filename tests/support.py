"""What many tests need."""

import os
import subprocess
import sys
from pathlib import Path

import thiele
from thiele.api import Contract
from thiele.check.checker import compile_source
from thiele.engine import Engine
from thiele.errors import Source
from thiele.limits import guarded

ROOT = Path(__file__).parents[1]
CASES = ROOT / "tests" / "cases"
SPECS = ROOT / "specs"
SHARED = ROOT.parent / "shared"


def contract(text, **inputs) -> thiele.Contract:
    """A contract from its text, with no file."""
    with guarded():
        return Contract(Engine(compile_source(Source("test.contract", text)))).with_inputs(**inputs)


def run(*arguments, cwd=None, env=None, **options):
    """The real command, in a process of its own."""
    command = [sys.executable, "-m", "thiele", *map(str, arguments)]
    environment = {key: value for key, value in os.environ.items() if key != "GITHUB_ACTIONS"} | (env or {})
    return subprocess.run(command, cwd=cwd, env=environment, capture_output=True, text=True, check=False, **options)
