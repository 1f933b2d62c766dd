"""Statements made at random from the grammar, most of them wrong, and what must hold for any text."""

import numpy as np

from mhcli.distributions import DISTRIBUTIONS
from mhcli.errors import InputError
from mhcli.language.functions import FUNCTIONS, REDUCTIONS
from tests.model.harness import Compiled, build, memory_at, numpy_density

DATA = {"y": [0.5, 1.5, 2.0], "k": [0, 2, 1], "g": ["a", "b", "a"], "gap": [1.0, None, 2.0], "M": np.eye(3) + 0.2}
DECLARED = "s ~ flat(); v ~ flat(shape=3); z ~ poisson(1, shape=3); b[c] ~ flat() for c in levels(g)"
_COMMON = ["s", "v", "z", "y", "k", "M", "1", "2", "0", "0.5", "v[0]", "z[1]", "v[:, None]", "b[g]"]
_RARE = [
    "g",
    "gap",
    "b",
    "x",
    "w",
    "i",
    "-1",
    "inf",
    "1e300",
    "10**9",
    "[]",
    "v[:0]",
    "'a'",
    "None",
    "True",
    "x[i - 1]",
    "v[:i]",
    "M[i:]",
    "y[k > i]",
]
_OPERATORS = ["+", "-", "*", "/", "**", "@", "%", "//", "<", "==", "and", "or"]


def from_choices(choose):
    """A few statements. `choose` picks one of a list, and the first option always leads to the shortest text."""

    def expression(depth):
        def inner():
            return expression(depth - 1)

        def call():
            name = choose(list(FUNCTIONS))
            count = choose(range(FUNCTIONS[name].required, len(FUNCTIONS[name].parameters) + 1))
            return f"{name}({', '.join(inner() for _ in range(count))})"

        forms = [
            lambda: choose(_COMMON),
            lambda: choose(_COMMON + _RARE),
            lambda: f"({inner()} {choose(_OPERATORS)} {inner()})",
            call,
            lambda: f"({inner()})[{index(depth - 1)}]",
            lambda: f"[{inner()}, {inner()}]",
            lambda: f"({inner()} if {inner()} else {inner()})",
            lambda: f"{choose(list(REDUCTIONS))}({inner()}{loop(depth - 1)})",
            lambda: f"[{inner()}{loop(depth - 1)}]",
            lambda: f"{choose(['logpdf', 'logcdf', 'logccdf'])}({distribution(depth - 1)}, {inner()})",
            lambda: choose(["(-{})", "(not {})", "({}).T"]).format(inner()),
        ]
        return choose(forms if depth > 0 else forms[:2])()

    def index(depth):
        forms = ["i", "{}", "{}:", ":{}", "::{}", ":, {}", "{}, {}", "..., None", "0", "z", "i, {}", ":i", "k == i"]
        form = choose(forms)
        return form.format(*(expression(depth) for _ in range(form.count("{"))))

    def loop(depth):
        form = choose(["range(3)", "range(1, 3)", "range({})", "{}", "levels({})", "range(3) if {}", "range(i)"])
        return f" for i in {form.format(*(expression(depth) for _ in range(form.count('{'))))}"

    def distribution(depth):
        name = choose([*DISTRIBUTIONS, "mixture"])
        if name == "mixture":
            arguments = ["[s, 1]", f"[{distribution(depth - 1)}, {distribution(depth - 1)}]" if depth >= 0 else "[]"]
        else:
            arguments = [expression(depth - 1) for _ in DISTRIBUTIONS[name].parameters]
        if keyword := choose(["", "", "", "lower", "upper", "shape"]):
            arguments.append(f"{keyword}={expression(depth - 1)}")
        return f"{name}({', '.join(arguments)})"

    def statement():
        left = choose(["x", "w", "y", "gap", "k", "M"]) + (f"[{index(1)}]" if choose([0, 0, 1]) else "")
        forms = [
            lambda: f"logp += {expression(3)}",
            lambda: f"{left} ~ {distribution(2)}",
            lambda: f"{left} = {expression(3)}",
            lambda: f"require {expression(1)} < {expression(1)}",
        ]
        return choose(forms)() + (loop(1) if choose([0, 0, 1]) else "")

    return "; ".join(statement() for _ in range(choose([1, 1, 2, 3])))


def exercise(text, compile_it):
    """The text is refused, or it gives a model that can be evaluated anywhere, the same in both ways."""
    try:
        model = build(f"{DECLARED}; {text}", **DATA)
    except InputError as error:
        assert error.place is not None
        return False
    memory, generator = memory_at(model, 8), np.random.default_rng(0)
    full_sweep, shape = model.is_discrete(model.parameters)[:, None], (len(model.parameters), 4)
    tame = np.where(full_sweep, generator.integers(0, 3, shape), generator.uniform(0.1, 0.9, shape))
    wild = generator.choice([-1, 2.5, 3, 1e18, -1e300, np.inf, np.nan], shape)
    memory[model.parameters] = np.hstack([tame, wild])
    expected = numpy_density(model, memory)[:4]
    if compile_it:
        actual, finite = Compiled(model, memory, with_gradient=True).density[:4], np.isfinite(expected)
        np.testing.assert_allclose(actual[finite], expected[finite], rtol=1e-7, atol=1e-7)
        assert not np.isfinite(actual[~finite]).any()
    return True
