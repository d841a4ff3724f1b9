import random
import re
import shutil

import pytest
from support import CASES, ROOT, SPECS, contract, run

import thiele
from thiele.errors import Source
from thiele.report.plain import as_json
from thiele.syntax.formatter import WIDTH, formatted

EVERY = [path for folder in (SPECS, CASES, ROOT / "src/thiele/starters") for path in sorted(folder.rglob("*.contract"))]
MESSY = """

contract   “T”
input a=-1_0.50e0 in -20..- 1 #  as typed
table t2 {x qx # rates

 9 0.10
   10 1.0}
benefits{c:( a+
 2 )*-a^2 on death at end of year in years 2 ..while x}
basis b{ # why


 interest:by year{1:5 %,
   # later
   2 .. :max(1%,2%,),}
 mortality of x:t2.ultimate

}
life x aged 9
"""
TIDY = """contract "T"
input a = -1_0.50e0 in -20..-1 #  as typed

table t2 {
  x   qx # rates
  9   0.10
  10  1.0
}

benefits {
  c: (a + 2) * -a^2 on death at end of year in years 2.. while x
}

basis b { # why
  interest:       by year {
    1: 5 %
    # later
    2..: max(1%, 2%)
  }
  mortality of x: t2.ultimate
}

life x aged 9
"""


def fmt(text):
    return formatted(Source("test.contract", text))


def test_the_layout():
    assert fmt(MESSY) == TIDY


def scrambled(text, rng):
    """The same spec, with other spaces."""

    def spaces(found):
        return found[0] if found[0][0] in '"#' else rng.choice([" ", "   ", "\t"])

    return re.sub(r'"[^"\n]*"|#.*| +', spaces, text).replace("\n\n", "\n \n\n").replace(")\n", " )\n")


@pytest.mark.parametrize("path", EVERY, ids=lambda path: f"{path.parent.name}/{path.stem}")
@pytest.mark.sweep
def test_every_spec_keeps_its_results(path, tmp_path):
    text = re.sub(r"#.*", "#", path.read_text())
    tidy = fmt(scrambled(text, random.Random(0)))
    assert tidy == fmt(text) == fmt(tidy)
    if 'contract "' in text:
        reads_files = "import" in text or path.parent.name == "scenarios"
        folder = shutil.copytree(path.parent, tmp_path / "copy") if reads_files else tmp_path
        (folder / path.name).write_text(tidy)
        assert as_json(thiele.load(folder / path.name).value()) == as_json(thiele.load(path).value())


def test_our_own_specs_are_formatted():
    assert run("fmt", "--check", SPECS, ROOT / "src/thiele/starters").returncode == 0


def generated(rng, depth, inside=False):
    def gap():
        return rng.choice(["", " ", " ", "\n", f" # note {rng.random()}\n", "\n # alone\n"] if inside else ["", " "])

    def part(inside=True):
        return generated(rng, depth - 1, inside)

    if depth == 0:
        return rng.choice(["1_000.0", "2.50%", "1e-1", ".5", "year", "t", "rate", "x.age", "q(sult, rated: 1)"])
    opens, parts = rng.choice(["", "\n"]), rng.choice([",", "\n", ", # why\n"])
    return rng.choice(
        [
            lambda: f"{part(inside)}{gap()}{rng.choice('+-*')}{gap()}{part(inside)}",
            lambda: f"-{gap()}({part()}){gap()}^{gap()}2",
            lambda: f"max{gap()}({part()},{part()}{rng.choice(['', ','])})",
            lambda: f"(if {part()}<={part()} and not(x or x)then {part()} else {part()})",
            lambda: f"by year {{{opens}1..2:{part(False)}{parts}3..:{part(False)}}}",
        ]
    )()


@pytest.mark.parametrize("seed", range(150))
@pytest.mark.sweep
def test_generated_specs(seed):
    rng = random.Random(seed)
    lines = ["life x aged 40", "term 5 years", "input rate=3", f"let a={generated(rng, rng.randint(1, 4))}", "# loose"]
    lines += [f"benefits{{pay:a+{generated(rng, 2)} monthly in advance}}", "basis b{interest:5%\nmortality:sult}"]
    rng.shuffle(lines)
    text = rng.choice(["\n", "\n\n\n", " # end\n"]).join(lines)
    tidy = fmt(text)
    assert fmt(tidy) == tidy
    assert re.findall("#.*", tidy) == re.findall("#.*", text)
    assert re.findall(r"\.?\d[\d_]*(?:\.\d+)?", tidy) == re.findall(r"\.?\d[\d_]*(?:\.\d+)?", text)
    assert contract(tidy).eval("epv(pay)") == contract(text).eval("epv(pay)")


def test_a_long_formula_in_brackets_is_wrapped():
    lines = fmt("let a = (" + " + ".join(["1_000_000"] * 30) + ")").splitlines()
    assert (len(lines), max(map(len, lines)) <= WIDTH) == (4, True)


def test_the_command(tmp_path):
    (tmp_path / "a.contract").write_text(MESSY)
    assert (run("fmt", "--check", tmp_path).returncode, (tmp_path / "a.contract").read_text()) == (1, MESSY)
    (tmp_path / "0.contract").write_text("life   x")
    assert run("fmt", tmp_path).returncode == 2
    assert [(tmp_path / f"{name}.contract").read_text() for name in "0a"] == ["life   x", TIDY]
