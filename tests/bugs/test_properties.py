"""Any text gives a spec that loads, or an error with a place."""

import random

from mhcli.bugs import functions
from mhcli.bugs.distributions import FAMILIES, OBSERVABLE
from mhcli.errors import InputError
from tests.bugs.bench import Case
from tests.bugs.test_densities import STRUCTURES
from tests.bugs.test_sampling import MODELS

NA = float("nan")
SOURCES = [each[:2] for each in (*STRUCTURES.values(), *MODELS.values())]
WORDS = "( ) [ ] { } , ; : ~ <- = + - * / ^ %*% && ! == T( I( C( for in var data model # /* */ \" ' \\ 0 1 2 -1 1e999"
WORDS += " 1e9 0.5 i N y x dnorm dsum dinterval ddirch log( NA é ² ٣ \x00 \x85 \u2028 \ue000 “ \n \r \t"
DATA = {"N": 3, "x": [0.5, 2, 1], "y": [1, NA, 0], "X": [[2, 0, 1], [0, 1, NA]], "o": [1], "e": [], "g": [1, 2, 2]}
DATA |= {"c": [[3], [1], [2]]}
NAMES = [*DATA, "a", "a", "b", "b", "i", "j"]
FUNCTIONS = [
    *functions._TEMPLATES,
    *functions._OTHERS,
    *functions._OF_ANY_NUMBER,
    "length",
    "dim",
    "pnorm",
    "qt",
    "qnorm",
]


def is_translated(folder, text, data):
    case = Case(folder, text, data)
    try:
        case.spec()
    except InputError as error:
        assert error.place is not None and len(str(error)) < 1000, text
        return False
    assert len(case.model().parameters), text
    return True


def mutated(rng, text):
    pieces = [piece for word in text.split(" ") for piece in (word, " ")]
    for _ in range(rng.choice([1, 1, 1, 2, 5])):
        at = rng.randrange(len(pieces))
        cut = rng.randrange(len(pieces[at]) + 1)
        new = rng.choice([*WORDS.split(" "), *[""] * 20, *rng.choices(pieces, k=20)])
        pieces[at] = rng.choice([new, pieces[at][:cut] + new + pieces[at][cut + 1 :]])
    return "".join(pieces)


def reference(rng, depth, names=NAMES):
    name = rng.choice(names)
    indices = ["", "i", "i", "1", "2", "1:2", "1:i", "g[i]", "g", *([expression(rng, depth - 1)] if depth else [])]
    count = rng.choices([{"X": 2, "N": 0, "i": 0, "j": 0}.get(name, 1), 0, 2], [12, 3, 1])[0]
    return f"{name}[{', '.join(rng.choices(indices, k=count))}]" if count else name


def expression(rng, depth):
    if depth <= 0 or rng.random() < 0.4:
        return rng.choice(["1", "0.5", "2", "0", "m", "m", reference(rng, depth)])
    parts = [expression(rng, depth - 1) for _ in range(rng.choice([1, 1, 2, 2, 3]))]
    if rng.random() < 0.5:
        return f"{rng.choice(FUNCTIONS)}({', '.join(parts)})"
    return f"({rng.choice(['+', '-', '*', '*', '/', '^', '>', '%*%', ':', '&&']).join(parts)})"


def relation(rng):
    left = reference(rng, 1, ["a", "b", "y", "y", "x", "X", "N", "g"])
    if rng.random() < 0.3:
        return f"{left} <- {expression(rng, 3)}"
    name = rng.choice([*FAMILIES, *OBSERVABLE * 4, *["dnorm", "ddirch"] * 8])
    arguments = [expression(rng, 1) for _ in range(FAMILIES[name].arity if name in FAMILIES else 2)]
    ends = ", ".join(rng.choice(["", expression(rng, 1)]) for _ in "lu")
    return f"{left} ~ {name}({', '.join(arguments)}) {rng.choice(['', '', '', f'T({ends})', f'I({ends})'])}"


def generated(rng):
    own = [relation(rng) for _ in range(rng.choice([1, 1, 2]))]
    usual = [f"{name}[i] ~ dgamma(2, 1)" for name in "ab" if not any(each.startswith(name) for each in own)]
    loops = (f"for (i in {rng.choice(['1:N', '1:N', '1:2', '1', '2:1', 'g'])}) {{ {each} }}" for each in own)
    return "\n".join(["m ~ dunif(0, 1); j <- 2", *loops, *(f"for (i in 1:N) {{ {each} }}" for each in usual)])


def test_damaged_models(tmp_path):
    rng = random.Random(1)
    found = [is_translated(tmp_path, mutated(rng, text), data) for text, data in rng.choices(SOURCES, k=100)]
    assert 0 < sum(found) < len(found)


def test_random_models(tmp_path):
    rng = random.Random(1)
    found = [is_translated(tmp_path, generated(rng), DATA) for _ in range(150)]
    assert 10 < sum(found) < len(found)


def test_any_comment_stays_a_comment(tmp_path):
    rng = random.Random(0)
    for _ in range(30):
        noise = "".join(rng.choices([each for each in WORDS.split(" ") if each not in ("\n", "\r", "\0")], k=12))
        case = Case(tmp_path, f"model {{ # {noise}\n m[1] ~ dnorm(0, 1) # {noise}\n}}")
        assert [each.text for each in case.model().statements] == ["m[1] ~ normal(0, precision=1)"]
