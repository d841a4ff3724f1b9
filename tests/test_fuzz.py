"""Damaged specs and tables give a result or a ThieleError: never a traceback or a NaN. FUZZ_ROUNDS makes it longer."""

import contextlib
import io
import math
import os
import random
import re

import numpy as np
import openpyxl
import pytest
from support import CASES, contract

from thiele import ThieleError
from thiele.limits import guarded
from thiele.tables import library
from thiele.tables.life_table import BadTableError
from thiele.tables.reader import read_table

ROUNDS = int(os.environ.get("FUZZ_ROUNDS", "150"))
TOKEN = re.compile(r'"[^"\n]*"|[\d_.]+%?|\w+|\s+|.')
SPECS = [
    re.sub("#.*", "", path.read_text()) for path in sorted(CASES.rglob("*.contract")) if "portfolio" not in path.parts
]
NUMBERS = ["0", "1", "-1", "0.5", "1e308", "1e-300", "100%", "121", "(1 / 0)", "t", "year", "age", "month", "elapsed"]
NUMBERS += ["reserve(t)", "q(am92)", "(if x then 1 else 2)", "floor(t)", "P", "epv(loss)", "2.37", "sqrt(t)", '"M"']
ODD = [
    *"(){}:,.=\n\t\"'#%^-\0\u00a0\u2013“é",
    "->",
    "..",
    "by year",
    "not",
    "while",
    "guaranteed 3 years",
    "for 2 years",
]


def mutated(rng):
    tokens = TOKEN.findall(rng.choice(SPECS))
    others = TOKEN.findall(rng.choice(SPECS))
    for _ in range(rng.randint(1, 3)):
        way, place = rng.random(), rng.randrange(len(tokens))
        if way < 0.6:
            tokens[rng.choice([i for i, token in enumerate(tokens) if token[:1].isdigit()] or [0])] = rng.choice(
                NUMBERS
            )
        elif way < 0.75:
            tokens[place] = rng.choice([*ODD, "", *others])
        else:
            lines = "".join(tokens).split("\n")
            lines[rng.randrange(len(lines))] = rng.choice(["", *rng.choice(SPECS).split("\n")])
            tokens = TOKEN.findall("\n".join(lines))
    return "".join(tokens)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.sweep
def test_specs(seed):
    rng, valued = random.Random(seed), 0
    for _ in range(ROUNDS):
        text = mutated(rng)
        try:
            with contextlib.suppress(ThieleError):
                loaded = contract(text)
                for expression in re.findall(r"expect (.*) = ", text):
                    with contextlib.suppress(ThieleError):
                        assert math.isfinite(loaded.eval(expression))
                summary = loaded.value()
                assert all(np.isfinite(values).all() for values in (summary.in_force, *summary.cashflows.values()))
                assert all(isinstance(warning, str) for warning in loaded.warnings)
                valued += 1
        except Exception as problem:
            problem.add_note(text)
            raise
    assert valued > ROUNDS // 10


def workbook():
    book, out = openpyxl.Workbook(), io.BytesIO()
    for row in [["Title"], ["age", "qx", "lx"], [60, 0.1, 100], [61, 0.2, 90], ["62+", 1, 72]]:
        book.active.append(row)
    book.save(out)
    return out.getvalue()


EXPORT = b'Table Name:,T\nContent Type:,CSO/CET\nScaling Factor:,0\n"Row->AxisName:",Age\nRow\\Column,1\n0,0.5\n1,1\n'
TABLES = {
    "csv": lambda: b'Rates\n\nage,qx,lx\n60,0.1,"1,000"\n61,0.2,900\n62+,1,720\nSource: none\n',
    "select": lambda: b"x;l[x];l[x]+1;lx+2\n60;100,5;90;80\n61;88;79;70\n62;-;-;0\n",
    "lookup": lambda: b"sex\tterm\trate\nM\t10\t1.5%\nF\t10\t2%\n",
    "export": lambda: EXPORT,
    "xtbml": lambda: library.soa_path(2332).read_bytes(),
    "xlsx": workbook,
}
PIECES = [bytes([c]) for c in b',;\t\n"0189-.e%+[]x<>/ \0\xff'] + [b"", b"1e999", b"nan", b"99999999999", b"\n\n"]


@pytest.mark.parametrize("kind", TABLES)
def test_tables(kind):
    rng, original, read = random.Random(kind), TABLES[kind](), 0
    for _ in range(ROUNDS * 2):
        data = bytearray(original)
        for _ in range(rng.randint(1, 4)):
            place = rng.randrange(len(data))
            data[place : place + rng.randint(0, 3)] = rng.choice(PIECES)
        try:
            with guarded(), contextlib.suppress(BadTableError, ThieleError):
                table = read_table("own", "own", bytes(data))
                read += 1
                assert table.life is None or not np.any((table.life.rates < 0) | (table.life.rates > 1))
                assert table.scale.rates.ndim == 2
        except Exception as problem:
            problem.add_note(repr(bytes(data[:400])))
            raise
    assert read or kind == "xlsx"  # Nearly any change breaks a zip file's checksums.
