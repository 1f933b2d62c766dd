"""One random model run under `auto`, and held to its reference. A run may fail, but it may not be wrong and pass."""

import warnings
from dataclasses import dataclass

import numpy as np

import mhcli
from mhcli.errors import MhcliError
from tests.random_models import applied, generator
from tests.random_models.reference import ACCURACY, Improper, Unresolved, marginals

# Standard errors. A sound run has some dozen probabilities, and passes this about once in 100,000 runs.
_LIMIT = 5.5
# The seeds from here on give the families of `applied`.
FIRST_APPLIED = 1_000_000


@dataclass(frozen=True)
class Outcome:
    seed: int
    # "right", "failed" or "wrong" for a proper model; "refused" or "wrong" for an improper one; or "no reference".
    result: str
    detail: str = ""


def random_model(seed):
    families = applied.FAMILIES if seed >= FIRST_APPLIED else generator.FAMILIES
    return families[seed % len(families)](np.random.default_rng(seed))


def spec_of(seed):
    """Every other model also stores its parameters' logs or logits, which show the mass that rounding hides."""
    model = random_model(seed)
    lines = [each.statement for each in model.parameters] + [model.statements] * bool(model.statements)
    for axis in (each.axis for each in model.parameters if seed // 10 % 2):
        if axis.kind in ("positive", "share"):
            lines.append(f"free_{axis.name} = {'log' if axis.kind == 'positive' else 'logit'}({axis.name})")
    data = {key: np.asarray(values).tolist() for key, values in model.data.items()}
    return {"data": data, "target": [each for line in lines for each in line.split("; ")], "seed": seed}


def trial(seed):
    model = random_model(seed)
    axes = [each.axis for each in model.parameters]
    try:
        references = marginals(axes, model.log_likelihood)
    except Unresolved:
        return Outcome(seed, "no reference")
    except Improper:
        references = None
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            warnings.simplefilter("error", RuntimeWarning)
            draws = mhcli.run(spec_of(seed), threads=1)
            problems = [f"{each.code}: {each.message}" for each in mhcli.diagnose(draws).problems]
    except MhcliError as error:
        problems = [f"error: {error}"]
    if problems:
        return Outcome(seed, "failed" if references else "refused", problems[0])
    if references is None:
        return Outcome(seed, "wrong", "an improper posterior has passed")
    faults = [
        fault for axis, each in zip(axes, references, strict=True) for fault in misses(axis, each, draws.variables)
    ]
    return Outcome(seed, "wrong" if faults else "right", "; ".join(faults[:2]))


def misses(axis, reference, variables):
    """The probabilities that the draws get wrong, by their own Monte Carlo error from batch means."""
    for point, right in zip(reference.points, reference.probabilities, strict=True):
        if (free := variables.get(f"free_{axis.name}")) is not None:
            below = free <= point + np.log(axis.unit)
        else:
            value = axis.value(point)
            if value.log is not None and (abs(value.log) > 680 or (axis.kind == "share" and value.log_rest < -30)):
                continue
            below = variables[axis.name] <= value.x
        batches = np.array([part.mean(axis=1) for part in np.array_split(below, 8, axis=1)])
        error = max(batches.std(ddof=1) / np.sqrt(batches.size), np.sqrt(abs(right * (1 - right)) / below.size))
        if abs(below.mean() - right) > _LIMIT * error + ACCURACY:
            yield f"{below.mean():.4f} ± {error:.4f} of {axis.name} lies below coordinate {point:.4g}, not {right:.4f}"
