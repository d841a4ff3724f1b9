"""Each word that the language has gained still serves as a user's own name, wherever a name can stand."""

import pytest
from support import contract

import thiele
from thiele.errors import Source
from thiele.syntax.formatter import formatted

WORDS = """issued born every months now book policies valued skip columns product dates where date calendar
years_between column blank stress once base aggregate tax capital after up weeks week scenarios density""".split()

HEAD = "life x aged 40\nterm 10 years\n"
PAID = "benefits { paid: 1 yearly in advance }\n"
BASIS = "basis b {\n  interest: 4%\n  mortality: am92\n}\n"

# `@` stands for the name. Each spec shows a `result`, which must not depend on what the name is.
USES = {
    "amounts": "input @ = 3\n" + HEAD + BASIS + """benefits {
          a: @ yearly in advance
          b: 2 * @ every @ months in advance
          c: @ on death immediately while x
          d: @ at end of year @
        }
        show epv(benefits) + with(epv(a), @: 5) + reserve(@) as result""",
    "clauses": "let @ = 3\n" + HEAD + BASIS + """benefits {
          a: 1 yearly in advance in years 1..@
          b: 1 yearly in advance in years @..
          c: 1 yearly in advance in years @
          d: 1 yearly in advance in years 1..@ until age 40 + @
          e: 1 yearly in advance for @ years
          f: 1 yearly in advance guaranteed @ years from age @
          g: by year { 1..@: 1, 4..: @ } monthly in arrears
        }
        show epv(benefits) as result""",
    "terms": "input @ = 30 in 1..90\ninput other = 2\nlife x aged @, selected at @\nterm @ years\n" + PAID + BASIS
    + "show epv(paid) * other as result",
    "rates": "let @ = 2%\n" + HEAD + PAID + """decrements lapse
        basis b {
          interest: @
          mortality: force @
          lapse: probability @ at end of year
        }
        show epv(paid) as result""",
    "table": "table @ = am92\n" + HEAD + PAID + BASIS.replace("am92", "@") + "show epv(paid) + q(@) as result",
    "lookup": "table @ {\n key value\n 1 5\n 2 6\n}\nshow @(2) as result",
    "label": HEAD + "benefits {\n  @: 1 yearly in advance\n}\n" + BASIS + "show epv(@) as result",
    "life": "life @ aged 40\nstatus @\n" + PAID.replace("advance", "advance while @")
    + BASIS.replace("mortality", "mortality of @") + "show epv(paid) + @.age as result",
    "state": """life x aged 40
        states @, dead
        status @
        term 5 years
        benefits { paid: 1 on @ -> dead immediately }
        basis b {
          interest: 4%
          @ -> dead: force 0.1
        }
        show epv(paid, state: @) as result""",
    "decrement": HEAD + "decrements @\nbenefits { paid: 1 on @ immediately }\n"
    + BASIS.replace("}", "  @: force 0.1\n}") + "show epv(paid) as result",
    "basis": HEAD + PAID + BASIS + "basis @ extends b { interest: 1% }\nshow epv(paid, basis: @) as result",
    "account": HEAD + BASIS + """account @ yearly {
          opening: 1
          closing: opening + 1
        }
        benefits { paid: @ at maturity }
        show epv(paid) as result""",
    "line": HEAD + BASIS + """account fund yearly {
          opening: 1
          @: opening + 1
          closing: @
        }
        benefits { paid: fund.@ yearly in advance }
        show epv(paid) as result""",
    "unknown": HEAD + PAID + BASIS + "premiums { single: @ at issue }\nsolve @ by equivalence\nshow @ as result",
    "show": "show 2 as @\nshow 3 as result",
}  # fmt: skip


def result(text):
    return contract(text).eval(text.rpartition("show ")[2].removesuffix(" as result"))


@pytest.mark.parametrize("use", USES)
def test_a_new_word_is_still_a_name(use):
    wanted, layout, failures = result(USES[use].replace("@", "own")), None, {}
    for word in WORDS:
        text = USES[use].replace("@", word)
        try:
            layout = formatted(Source("a.contract", text))
            if result(text) != wanted or result(layout.strip()) != wanted:
                failures[word] = "it gives another result"
        except thiele.ThieleError as problem:
            failures[word] = str(problem)
    assert failures == {}


def test_every_public_name_imports():
    assert all(getattr(thiele, name) is not None for name in thiele.__all__)
    assert {"load", "load_book", "Book", "BookRun"} <= set(thiele.__all__)
