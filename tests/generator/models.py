"""Who is insured and for how long: lives or states, decrements and the term."""

from dataclasses import dataclass, field

from generator.draft import Draft

SHORTEST_TERM = 4


@dataclass
class Model:
    """What the rest of the spec may name. `in_force` and `ended` are conditions that each pick one state.

    The starting state is `in_force[0]`. The status fails on the first of the `events`.
    """

    lives: list[str]
    in_force: list[str]
    ended: list[str]
    events: list[str]
    transitions: list[str] = field(default_factory=list)
    decrements: list[str] = field(default_factory=list)
    has_term: bool = True


def random_model(draft: Draft) -> Model:
    has_term = not draft.uses("open_term", 0.12)
    if draft.uses("states", 0.25):
        model = _states(draft, has_term)
    elif draft.uses("several_lives", 0.25):
        model = _several_lives(draft, has_term)
    else:
        _add_life(draft, "x", has_term)
        model = Model(["x"], ["x"], ["not x"], ["death"])
    if draft.uses("decrements", 0.4):
        model.decrements = draft.pick(["lapse"], ["lapse"], ["lapse", "retirement"])
        draft.add(f"decrements {', '.join(model.decrements)}")
        model.ended += model.decrements
    model.has_term = has_term
    if has_term:
        draft.add(f"term {_term(draft, model)} years")
    return model


def _add_life(draft: Draft, name: str, has_term: bool) -> None:
    # A life with no term is old, so that the projection is short.
    youngest, oldest = (35, 65) if has_term else (70, 80)
    digits = 2 if draft.uses("exact_ages", 0.4) else 0
    age = draft.ranged_input(f"age_{name}", youngest, oldest, digits)
    selection = f", selected at {age} - {draft.pick(1, 2, 5)}" if draft.uses("selection", 0.15) else ""
    draft.add(f"life {name} aged {age}{selection}")


def _several_lives(draft: Draft, has_term: bool) -> Model:
    lives = ["x", "y", "z"] if has_term and draft.chance(0.12) else ["x", "y"]
    for name in lives:
        _add_life(draft, name, has_term)
    events = ["death", "death of x", "death of y"]
    if len(lives) == 3:
        draft.add("status x and (y or z)")
        return Model(lives, ["x and y and z", "x and y and not z"], ["y and z and not x"], events)
    if draft.chance(0.4):
        draft.add("status x and y")
        return Model(lives, ["x and y"], ["y and not x", "x and not y"], events)
    draft.add("status x or y")
    return Model(lives, ["x and y", "y and not x", "x and not y"], ["not x and not y"], events)


def _states(draft: Draft, has_term: bool) -> Model:
    lives = ["x"] if draft.chance(0.75) else []
    for name in lives:
        _add_life(draft, name, has_term)
    living, transitions = ["healthy", "sick"], ["healthy -> sick"]
    if draft.uses("cycles", 0.7):
        transitions.append("sick -> healthy")
    if draft.chance(0.3):
        living.append("disabled")
        transitions += ["sick -> disabled", "healthy -> disabled"][: draft.pick(1, 2)]
    transitions += [f"{state} -> dead" for state in living]
    draft.add(f"states {', '.join(living)}, dead")
    draft.add("status not dead")
    return Model(lives, living, ["dead"], ["not dead -> dead", *transitions], transitions)


def _term(draft: Draft, model: Model) -> str:
    if draft.uses("broken_term", 0.2):
        to_a_birthday = ["floor(age) + 6 - age"] if model.lives else []
        return draft.pick("4.5", "5.25", "6.3", "55 / 12", *to_a_birthday)
    if draft.chance(0.4):
        return draft.chosen_input("policy_term", SHORTEST_TERM, 6, 10)
    return str(draft.random.randint(SHORTEST_TERM, 10))
