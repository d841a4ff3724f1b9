"""A seeded generator of random specs and books of policies, for property tests and for comparing two releases.

    spec = random_spec(7, without={"accounts", "open_term"})
    spec.text, spec.expressions, random_book(spec, seed=7, size=50)

The same arguments always give the same spec. `FEATURES` has the names that `without` and `only` take, and
`faulty_spec` plants one mistake. The generator writes text only, and imports nothing from thiele.
"""

from generator.books import random_book
from generator.draft import FEATURES
from generator.mistakes import faulty_spec
from generator.specs import Spec, random_spec

__all__ = ["FEATURES", "Spec", "faulty_spec", "random_book", "random_spec"]
