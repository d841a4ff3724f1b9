"""`thiele value` from a cold process, beside only importing the libraries that it cannot do without."""

import subprocess
import sys
from functools import partial
from pathlib import Path

from timing import ROOT, race, verdict

run = partial(subprocess.run, check=True, capture_output=True)
value = [Path(sys.executable).with_name("thiele"), "value", ROOT / "specs/endowment.contract"]
imports = [sys.executable, "-c", "import numpy, lark; from pydantic import BaseModel"]

best = race({"value": partial(run, value), "imports": partial(run, imports)}, rounds=15)
print(f"thiele value {best['value'] * 1e3:.0f} ms, the imports {best['imports'] * 1e3:.0f} ms")
verdict("start, over the imports", best["value"] / best["imports"], 2.5, at_most=True)
