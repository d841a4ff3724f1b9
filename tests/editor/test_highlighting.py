"""The grammar, the Pygments lexer and the TextMate grammar have the same keywords."""

import json
import re

from pygments.lexers import get_lexer_for_filename
from pygments.token import Error, Keyword, Name, Operator
from support import ROOT, SPECS

from thiele.syntax import lexer
from thiele.syntax.parser import grammar

KEYWORDS = {t.pattern.value for t in grammar().terminals if t.pattern.type == "str" and t.pattern.value[0].isalpha()}
KEYWORDS |= {"after", "up", "density"}  # These are patterns, since each is a keyword only before what it takes.


def test_pygments():
    assert {*lexer.STATEMENTS, *lexer.ASSUMPTIONS, *lexer.OPERATORS, *lexer.WORDS} == KEYWORDS
    tokens = list(get_lexer_for_filename("a.contract").get_tokens((SPECS / "income_protection.contract").read_text()))
    assert {(Keyword, "monthly"), (Name.Label, "benefit"), (Operator.Word, "not")} <= set(tokens)
    assert Error not in {kind for kind, _ in tokens}


def test_textmate():
    patterns = json.loads((ROOT / "editors/vscode/contract.tmLanguage.json").read_text())["patterns"]
    lists = [found for pattern in patterns for found in re.findall(r"\(([a-z_|]+)\)", pattern["match"])]
    assert set("|".join(lists).split("|")) == KEYWORDS
