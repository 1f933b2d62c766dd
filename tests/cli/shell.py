"""Running the commands in a temporary folder."""

import json
from pathlib import Path

import numpy as np
import yaml

from mhcli.cli.main import execute
from mhcli.draws import Draws, write_draws
from mhcli.model.model import Model
from mhcli.spec import load_spec


class Shell:
    def __init__(self, capsys):
        self.capsys = capsys

    def __call__(self, *arguments, status=0):
        found = execute([str(each) for each in arguments])
        self.out, self.err = self.capsys.readouterr()
        assert found == status, self.out + self.err
        return self.out

    def json(self, *arguments, status=0):
        return json.loads(self(*arguments, "--format", "json", status=status))

    def refusal(self, *arguments):
        self(*arguments, status=2)
        return self.err


def write_spec(name, target, data=None, **keys):
    listed = {key: np.asarray(value).tolist() for key, value in (data or {}).items()}
    spec = {"target": target, "seed": 1, **({"data": listed} if listed else {}), **keys}
    Path(name).write_text(yaml.safe_dump(spec))
    return name


def write_fit(name, target, data, variables, log_weight=None):
    """A run's file, but with draws that are known exactly: each variable's are cut into four chains."""
    loaded = load_spec({"target": target, "data": data, "seed": 1})

    def chains(array):
        return np.reshape(array, (4, -1, *np.shape(array)[1:]))

    draws = Draws(
        {key: chains(array) for key, array in variables.items()},
        {} if log_weight is None else {"log_weight": chains(log_weight)},
        meta={"spec": loaded.resolved()},
        extras={f"_data/{key}": array for key, array in Model(loaded).given_data.items()},
    )
    write_draws(draws, name)
    return name
