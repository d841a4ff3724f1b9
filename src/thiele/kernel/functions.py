"""The exponential and the logarithm for a whole vector at once, as LLVM code.

The C library's take one number at a time.

Each is good to about two units in the last place, and gives NaN and infinity where the C library would.
"""

import math
import struct

from thiele.kernel.tracing import LANES

NUMBERS, FLAGS, WORDS = (f"<{LANES} x {kind}>" for kind in ("double", "i1", "i64"))

_LN2_HIGH, _LN2_LOW = 6.93147180369123816490e-01, 1.90821492927058770002e-10  # A whole number times the first is exact.
ROUNDER = 1.5 * 2.0**52  # Adding this to a whole number leaves that number in the low bits.


def bits(number: float) -> int:
    return int(struct.unpack("<q", struct.pack("<d", number))[0])


def splat(number: float) -> str:
    return f"splat (double 0x{bits(number) % 2**64:016X})"


def word(whole: int) -> str:
    return f"splat (i64 {whole})"


class _Function:
    """A function of one vector, `%x`. Each method adds an instruction, and gives the name of its result."""

    def __init__(self, name: str) -> None:
        self.name, self.lines = name, list[str]()

    def emit(self, instruction: str) -> str:
        self.lines.append(f"  %v{len(self.lines)} = {instruction}")
        return f"%v{len(self.lines) - 1}"

    def _named(self, *operands: str | float) -> list[str]:
        return [each if isinstance(each, str) else splat(each) for each in operands]

    def binary(self, instruction: str, left: str | float, right: str | float, kind: str = NUMBERS) -> str:
        return self.emit(f"{instruction} {kind} {', '.join(self._named(left, right))}")

    def times_plus(self, *operands: str | float) -> str:
        return self.emit(
            f"call {NUMBERS} @llvm.fmuladd({', '.join(f'{NUMBERS} {each}' for each in self._named(*operands))})"
        )

    def select(self, flag: str, then: str | float, otherwise: str | float) -> str:
        return self.emit(
            f"select {FLAGS} {flag}, {', '.join(f'{NUMBERS} {each}' for each in self._named(then, otherwise))}"
        )

    def as_words(self, numbers: str) -> str:
        return self.emit(f"bitcast {NUMBERS} {numbers} to {WORDS}")

    def as_numbers(self, words: str) -> str:
        return self.emit(f"bitcast {WORDS} {words} to {NUMBERS}")

    def polynomial(self, x: str, coefficients: list[float]) -> str | float:
        """By Estrin's scheme, whose products do not wait for each other. The constant term comes first."""
        terms: list[str | float] = list(coefficients)
        while len(terms) > 1:
            pairs = [terms[place : place + 2] for place in range(0, len(terms), 2)]
            terms = [pair[0] if len(pair) == 1 else self.times_plus(pair[1], x, pair[0]) for pair in pairs]
            x = self.binary("fmul", x, x)
        return terms[0]

    def text(self, result: str) -> str:
        head = f"define internal {NUMBERS} @{self.name}({NUMBERS} %x) alwaysinline {{"
        return "\n".join([head, *self.lines, f"  ret {NUMBERS} {result}", "}"])


def _exponential(name: str, less_one: bool) -> str:
    """With x = k ln 2 + r, e^x is 2^k (1 + p), where p is the series for e^r - 1."""
    f = _Function(name)
    shifted = f.times_plus("%x", 1 / math.log(2), ROUNDER)
    k = f.binary("fsub", shifted, ROUNDER)
    r = f.times_plus(k, -_LN2_LOW, f.times_plus(k, -_LN2_HIGH, "%x"))
    p = f.times_plus(f.binary("fmul", r, r), f.polynomial(r, [1 / math.factorial(n) for n in range(2, 14)]), r)
    exponent = f.binary("add", f.as_words(shifted), word(1023), WORDS)
    scale = f.as_numbers(f.binary("shl", exponent, word(52), WORDS))
    value = f.times_plus(scale, p, f.binary("fsub", scale, 1.0) if less_one else scale)
    value = f.select(f.binary("fcmp olt", "%x", -708.0), -1.0 if less_one else 0.0, value)
    return f.text(f.select(f.binary("fcmp ogt", "%x", 709.0), math.inf, value))


def _logarithm(name: str, plus_one: bool) -> str:
    """With u = 2^k (1 + f) and s = f / (2 + f), ln u is k ln 2 + 2 artanh s."""
    f = _Function(name)
    u = f.binary("fadd", "%x", 1.0) if plus_one else "%x"
    from_root_half = f.binary("add", f.as_words(u), word(bits(1.0) - bits(math.sqrt(0.5))), WORDS)
    exponent = f.binary("lshr", from_root_half, word(52), WORDS)
    k = f.binary("fsub", f.as_numbers(f.binary("or", exponent, word(bits(ROUNDER)), WORDS)), ROUNDER + 1023)
    inverse = f.as_numbers(f.binary("shl", f.binary("sub", word(2046), exponent, WORDS), word(52), WORDS))
    # For ln(1 + x), the fraction is taken from x itself, since 1 + x has lost its low digits.
    fraction = f.times_plus("%x", inverse, f.binary("fsub", inverse, 1.0) if plus_one else -1.0)
    s = f.binary("fdiv", fraction, f.binary("fadd", fraction, 2.0))
    square = f.binary("fmul", s, s)
    series = f.binary("fmul", square, f.polynomial(square, [2 / (2 * n + 3) for n in range(10)]))
    near = f.times_plus(s, f.binary("fsub", series, fraction), fraction)
    value = f.times_plus(k, _LN2_HIGH, f.times_plus(k, _LN2_LOW, near))
    value = f.select(f.binary("fcmp olt", u, 1e307), value, f.binary("fmul", u, math.inf))
    return f.text(
        f.select(f.binary("fcmp ole", u, 0.0), f.select(f.binary("fcmp oeq", u, 0.0), -math.inf, math.nan), value)
    )


def definitions() -> str:
    """The functions `@exp.v`, `@expm1.v`, `@log.v` and `@log1p.v`."""
    exponentials = [_exponential("exp.v", less_one=False), _exponential("expm1.v", less_one=True)]
    return "\n".join([*exponentials, _logarithm("log.v", plus_one=False), _logarithm("log1p.v", plus_one=True)])
