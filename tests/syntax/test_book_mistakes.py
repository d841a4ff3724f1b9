"""What a mistyped statement of a book, or of a dated spec, is told; and how such statements are laid out."""

import pytest

from thiele.errors import Source, ThieleError
from thiele.syntax.formatter import formatted
from thiele.syntax.parser import parse_file


@pytest.mark.parametrize(
    ("text", "remedy"),
    [
        ('policy from "a.csv"', "did you mean `policies`?"),
        ('policies "a.csv"', 'policies from "FILE"'),
        ("valued 2026-12-31", 'valued at date("2026-12-31")'),
        ("skip if a == 1", "did you mean `where`?"),
        ('skip where status = "x"', "write `==` to compare"),
        ('product "a.contract"', 'product NAME from "SPEC"'),
        ('columns {\n a: b\nproduct a from "x"', "add `}`"),
        ("zzz 1", "start with `book`, `policies`"),
        ("life x birth d", "did you mean `born`?"),
        ("issued 1 January 2020", 'issued date("2026-01-31")'),
        ("benefits { a: 1 every 5 years in advance }", "every 60 months"),
    ],
)
def test_the_remedy(text, remedy):
    with pytest.raises(ThieleError) as raised:
        parse_file(Source("a.book", text))
    assert remedy in raised.value.diagnostics[0].remedy


def test_the_layout():
    typed = """valued   at date( "2026-12-31" )on low
product a from"a.contract"where(b=="x"){ face:column("F")
gap:12/n}
stress up{mortality of x:1.1*base
a->b:force base
lapse:40% at once}
account f monthly now(a+b){opening:0}
benefits{a:1 per year every(12/n)months in advance}
"""
    assert formatted(Source("a.book", typed)).split("\n\n") == [
        'valued at date("2026-12-31") on low',
        'product a from "a.contract" where (b == "x") {\n  face: column("F")\n  gap:  12 / n\n}',
        "stress up {\n  mortality of x: 1.1 * base\n  a -> b:         force base\n  lapse:          40% at once\n}",
        "account f monthly now (a + b) {\n  opening: 0\n}",
        "benefits {\n  a: 1 per year every (12 / n) months in advance\n}\n",
    ]
