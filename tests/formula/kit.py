"""Specs written from formulas, and the design matrix that such a spec computes with."""

from pathlib import Path

import numpy as np

from mhcli.formula import regression_spec
from mhcli.graph.graph import ZERO_SLOT
from mhcli.graph.interpreter import Interpreter
from mhcli.model.model import Model
from mhcli.spec import load_spec
from mhcli.text import csv_text


def write_table(columns, name="d.csv"):
    Path(name).write_text(csv_text(list(columns), zip(*columns.values(), strict=True)), encoding="utf-8")
    return name


def written(formula, family=None, data="d.csv", **options):
    """Writes fit.yaml, and gives the notes."""
    text, notes = regression_spec(str(data), "fit.yaml", formula, family, **options)
    Path("fit.yaml").write_text(text, encoding="utf-8")
    return "\n".join(notes)


def design_of(spec="fit.yaml", prefixes=("Intercept", "b_")):
    """What a unit of each free coefficient adds to the linear predictor, and under "" what none does."""
    model = Model(load_spec(spec))
    slots = {
        each.element(at).replace("_centred", ""): slot
        for name, each in model.variables.items()
        if name.startswith(prefixes)
        for at, slot in enumerate(each.free.ravel())
        if slot != ZERO_SLOT
    }
    interpreter = Interpreter(model.graph, np.eye(len(slots), len(slots) + 1), np.array(list(slots.values()), int))
    eta = interpreter.compute(next(each for name, each in model.variables.items() if name.startswith("_eta")).value)
    named = {
        each.element(at): row
        for name, each in model.variables.items()
        if name.startswith(prefixes)
        for at, row in enumerate(interpreter.compute(each.value).reshape(-1, len(slots) + 1))
    }
    # The intercept that is named is not the one that is sampled.
    columns = (eta[..., :-1] - eta[..., -1:]) @ np.linalg.inv([named[each][:-1] for each in slots])
    return dict(zip(slots, np.moveaxis(columns, -1, 0), strict=True)) | {"": eta[..., -1]}
