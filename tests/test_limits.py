"""What is past a limit is refused, in a process that has 4 GB; what is just inside it is valued."""

import io
import resource
import zipfile

import pytest
from support import contract, run

BASIS = "basis b {\ninterest: 5%\nmortality: force 0.02\n}\n"
TERM = "life x aged 40\nterm 10 years\n" + BASIS


def capped():
    resource.setrlimit(resource.RLIMIT_AS, (4 * 2**30, 4 * 2**30))


def bomb():
    packed = io.BytesIO()
    with zipfile.ZipFile(packed, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("xl/worksheets/sheet1.xml", b" " * 101_000_000)
    return packed.getvalue()


def income(timing):
    return f"benefits {{\npay: {timing}\n}}\n"


DOUBLING = "".join(f"let a{k} = with(a{k - 1}, n: 2 * n) + with(a{k - 1}, n: 2 * n + 1)\n" for k in range(1, 23))
CYCLE = "states a, b\nstatus a\nterm 999 years\nbasis b {\ninterest: 0\na -> b: force 1e6\nb -> a: force 1e6\n}\n"
REFUSED = {
    "large": (TERM + "#" * 1_000_001, "limit of 1 MB"),
    "brackets": (TERM + "show " + "(" * 200_000 + "1" + ")" * 200_000, "more than 100 deep"),
    "minus signs": (TERM + "show " + "-" * 500 + "1", "more than 100 deep"),
    "term": ("life x aged 40\nterm 1e9 years\n" + BASIS, "limit is 1,000 years"),
    "growth": ("life x aged 40\n" + BASIS + income("1.08^t per year continuously"), "does not converge"),
    "weekly growth": ("life x aged 40\n" + BASIS + income("1.08^t weekly in advance"), "does not converge"),
    "with": (TERM + "input n = 1\nlet a0 = n\n" + DOUBLING + "show a22", "more work"),
    "stiff": (CYCLE + income("1 yearly in advance"), "steps|work"),
    "jumps": (TERM + income("floor(1e9 * t) per year continuously"), "jumps too often|work"),
    "workbook": (TERM + 'table own from "bomb.xlsx"', "100 MB unpacked"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_refused(name, tmp_path):
    text, reason = REFUSED[name]
    (tmp_path / "a.contract").write_text(text)
    if name == "workbook":
        (tmp_path / "bomb.xlsx").write_bytes(bomb())
    done = run("value", "a.contract", cwd=tmp_path, preexec_fn=capped)
    assert done.returncode == 2, done.stderr
    assert any(words in done.stderr for words in reason.split("|")), done.stderr


def test_a_chain_of_lets_that_each_use_the_last_twice():
    chain = "".join(f"let a{k} = (a{k - 1} + a{k - 1}) / 2\n" for k in range(1, 5_000))
    text = TERM + "let a0 = P * year\n" + chain + income("a4999 - 7 at issue") + "solve P by equivalence"
    assert contract(text).eval("P") == pytest.approx(7)


def test_a_long_sum_is_not_deep():
    assert contract(TERM).eval(" + ".join(["1"] * 20_000)) == 20_000


def test_a_hundred_brackets_and_a_thousand_years():
    text = "life x aged 40\nterm 1_000 years\n" + BASIS + income("(" * 100 + "1" + ")" * 100 + " weekly in advance")
    assert contract(text).eval("epv(pay)") == pytest.approx(1 / (1 - (1.05 * 2.718281828459045**0.02) ** (-1 / 52)))
