"""The pages on the language stay in step with the code."""

import re
from pathlib import Path

import numpy as np
import pytest

from mhcli.distributions import DISTRIBUTIONS
from mhcli.language.distribution_calls import CENSORING, NAMES
from mhcli.language.forms import FORMS
from mhcli.language.functions import DENSITY_FUNCTIONS, FUNCTIONS
from tests.model.harness import build

DOCS = Path(__file__).parents[2] / "docs"
EXAMPLES = re.findall(r"```text\n(.*?)```", (DOCS / "language.md").read_text(encoding="utf-8"), re.DOTALL)
DISTRIBUTION_PART, FUNCTION_PART = (DOCS / "reference.md").read_text(encoding="utf-8").split("\n## Functions")


def listed(text):
    """For each call in the first column of a table, its arguments and its whole row."""
    rows = [line for line in text.splitlines() if line.startswith("| `")]
    calls = ((call, row) for row in rows for call in re.findall(r"`(\w+)\((.*?)\)`", row.split("|")[1]))
    return {name: (tuple(arguments.split(", ")), row) for (name, arguments), row in calls}


def test_the_reference_has_every_distribution():
    found = listed(DISTRIBUTION_PART)
    expected = {name: tuple(kind.parameters) for name, kind in DISTRIBUTIONS.items()}
    expected |= {"mixture": ("weights", "components"), "zero_inflated": ("p", "dist"), "hurdle": ("p", "dist")}
    expected |= {"censored": ("dist", *CENSORING), "density": ("f", "...")}
    assert {name: each[0] for name, each in found.items()} == expected and set(expected) == set(NAMES)
    for name, kind in DISTRIBUTIONS.items():
        assert set(re.findall(r"`(\w+)=`", found[name][1])) == set(kind.alternatives)


def test_the_reference_has_every_function():
    expected = {name: each.parameters for name, each in FUNCTIONS.items()}
    expected |= dict.fromkeys(DENSITY_FUNCTIONS, ("dist", "x")) | FORMS
    assert {name: each[0] for name, each in listed(FUNCTION_PART).items()} == expected


@pytest.mark.parametrize("target", EXAMPLES, ids=lambda target: target.splitlines()[0])
def test_the_examples_are_models_of_their_data(target):
    data = {"x": np.array([0.5, -1, 2, 1]), "y": np.array([1.5, 2, 3, 4]), "g": [0, 2, 1, 0], "seen": [1, 0, 1, 1]}
    model = build(target, county=["AITKIN", "HENNEPIN"] * 2, **data)
    assert len(model.parameters) and not model.warnings
    assert len(model.notes) == target.count("censored(")
