"""The models that samplers compete on, and their data in the one form that all of them read."""

import csv
import json
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from benchmarks.peers.posteriors import Columns
from benchmarks.process import ROOT

DEFAULT_DATA = ROOT / "configs" / "data"
POSTERIORDB_NAMES = {"county": "county_idx"}


@dataclass(frozen=True)
class Model:
    file_name: str | None  # None where the data is simulated
    columns: tuple[str, ...]
    of_interest: tuple[str, ...]


MODELS = {
    "normal_mean": Model(None, ("y",), ("theta",)),
    "challenger": Model("challenger.csv", ("temperature", "failure"), ("alpha", "beta")),
    "kidiq": Model("kidiq.csv", ("kid_score", "mom_hs", "mom_iq"), ("beta", "sigma")),
    "radon": Model(
        "radon.csv", ("county", "log_radon", "log_uppm", "floor_measure"), ("mu", "sigma_alpha", "sigma_y", "beta")
    ),
    "volatility": Model("returns.csv", ("y",), ("b", "delta2")),
}


def load_data(name: str, path: Path | None = None) -> Columns:
    """A model's columns from a CSV or JSON file, with counties as codes from 1."""
    model = MODELS[name]
    if model.file_name is None:
        return {"y": np.random.default_rng(1).normal(3, 1, 20)}
    path = path or DEFAULT_DATA / model.file_name
    table = read_table(path)
    data = {}
    for column in model.columns:
        values = table.get(column, table.get(POSTERIORDB_NAMES.get(column, column)))
        if values is None:
            raise ValueError(f"{path} has no column {column}")
        data[column] = np.unique(values, return_inverse=True)[1] + 1 if column == "county" else np.array(values, float)
    return data


def read_table(path: Path) -> dict[str, list]:
    text = path.read_text()
    if path.suffix == ".json":
        return json.loads(text)
    return {column[0]: list(column[1:]) for column in zip(*csv.reader(text.splitlines()), strict=True)}


def write_data(data: Columns, path: Path) -> Path:
    path.write_text(json.dumps({name: np.asarray(values).tolist() for name, values in data.items()}))
    return path
