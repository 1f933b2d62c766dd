"""Starter specs: a small example, or a regression shaped to a table."""

import json
import keyword
import os
import re

import numpy as np

from mhcli.arrays import Array
from mhcli.errors import InputError, Place, suggest
from mhcli.spec.data import Data
from mhcli.spec.read_section import folded_name

_MOST_PREDICTORS = 8
_HEADER = "# 'mhcli check' shows how this spec is understood, and 'mhcli run' samples it.\n\n"
_EXAMPLE = """\
# Inline values, or a path relative to this file, as in `data: measurements.csv`.
data:
  y: [4.9, 5.6, 4.4, 5.2, 6.1, 5.0, 4.7, 5.5, 5.8, 4.6]

# A name on the left of ~ is observed if the data has it, and otherwise a parameter.
target: |
  mu ~ normal(0, 10)
  sigma ~ half_normal(2)
  y ~ normal(mu, sigma)
  above_five = mu > 5   # A definition is stored too: its mean is this probability.
"""
_SETTINGS = """
chains: 8
draws: 2000   # kept for each chain
seed: 1       # leave it out for other draws each time

# mhcli chooses and tunes the kernels. To choose your own ('mhcli kernels' lists them):
# proposal: {kind: random_walk, scale: 0.5}

# To go on past `draws` until these goals are met or the time is spent:
# until: {ess: 4000, rhat: 1.01, seconds: 60}
"""


def example_spec() -> str:
    return _HEADER + _EXAMPLE + _SETTINGS


def path_from(spec: str, path: str) -> str:
    """A file as the spec at `spec` is to name it: relative to its folder, unless the path was absolute."""
    if os.path.isabs(path):
        return path
    try:
        relative = os.path.relpath(os.path.realpath(path), os.path.realpath(os.path.dirname(spec)))
    except ValueError:  # on another drive
        return os.path.realpath(path)
    return relative.replace(os.sep, "/")


def regression_spec(data: Data, path: str, response: str | None) -> str:
    """`path` is the data file as the spec is to name it. The response is by default the last numeric column."""
    columns = {name: values for name, values in data.values.items() if _varies(values)}
    if not columns:
        hint = "Run 'mhcli init' without --data, and edit the example."
        raise InputError("there is no column of numbers that vary", Place(data.files[0]), hint)
    response = list(columns)[-1] if response is None else response
    if response not in columns:
        raise InputError(
            f"'{response}' is no column of numbers that vary", Place("--response"), suggest(response, columns)
        )
    observed, taken = columns.pop(response), {folded_name(name) for name in [*data.values, *data.unusable]}

    def fresh(name: str) -> str:
        candidates = (f"{name}{number or ''}" for number in range(len(taken) + 1))
        taken.add(folded_name(found := next(each for each in candidates if folded_name(each) not in taken)))
        return found

    known = observed[np.isfinite(observed)]
    is_binary, spread = bool(np.isin(known, (0, 1)).all()), _rounded(known.std())
    intercept, terms = fresh("intercept"), []
    lines = [f"{intercept} ~ normal({'0, 2.5' if is_binary else f'{known.mean():.4g}, {_rounded(2.5 * known.std())}'})"]
    usable = [name for name, values in columns.items() if _predicts(values, observed)][:_MOST_PREDICTORS]
    for name in usable:
        slope = fresh("_".join(["b", *re.findall(r"[A-Za-z0-9]+", name)]))
        lines.append(f"{slope} ~ normal(0, {_rounded(2.5 * (1 if is_binary else known.std()) / columns[name].std())})")
        terms.append(f"{slope} * ({_reference(name)} - mean({_reference(name)}))")
    predictor = fresh("_linear")
    lines.append(f"{predictor} = " + " \\\n      + ".join([intercept, *terms]))
    if is_binary:
        lines.append(f"{_reference(response)} ~ bernoulli_logit({predictor})")
    else:
        lines.append(f"{(sigma := fresh('sigma'))} ~ half_normal({spread})")
        lines.append(f"{_reference(response)} ~ normal({predictor}, {sigma})")
    target = "".join(f"  {line}\n" for line in lines)
    remarks = (
        "# A first guess: a regression on centred predictors, with weak priors scaled to the data.\n"
        "# A name on the left of ~ is observed if the data has it. One that starts with _ is not stored.\n"
    )
    if unused := [quoted(name) for name in data.values if name not in (response, *usable)]:
        remarks += f"# Not used: {', '.join(unused[:20])}{', ...' * (len(unused) > 20)}\n"
    return f"{_HEADER}data: {quoted(path)}\n\n{remarks}target: |\n{target}{_SETTINGS}"


def _varies(values: Array) -> bool:
    if values.ndim != 1 or values.dtype.kind == "U" or np.isinf(values).any():
        return False
    return len(np.unique(values[np.isfinite(values)])) > 1


def _predicts(values: Array, observed: Array) -> bool:
    is_row_number = values[0] in (0, 1) and len(values) > 2 and (np.diff(values) == 1).all()
    return values.shape == observed.shape and bool(np.isfinite(values).all()) and not is_row_number


def _reference(name: str) -> str:
    is_plain = name.isascii() and name.isidentifier() and not keyword.iskeyword(name)
    return name if is_plain and name not in ("data", "logp", "require", "pi", "inf") else f"data[{quoted(name)}]"


def quoted(text: str) -> str:
    """In a form that YAML and Python read alike. Curly quotes and dashes are escaped, as a spec straightens them."""
    kept = (c if c.isalnum() else json.dumps(c)[1:-1] if ord(c) < 2**16 else f"\\U{ord(c):08x}" for c in text)
    return f'"{"".join(kept)}"'


def _rounded(number: float) -> str:
    return f"{float(f'{number:.2g}'):g}"
