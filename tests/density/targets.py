"""Small targets for the tests of exact, mode and evidence."""

import json
from pathlib import Path

import numpy as np
from scipy import special, stats

from mhcli.auto import build_sampler
from mhcli.cli.main import execute
from mhcli.draws import Draws
from mhcli.model.model import Model
from mhcli.sampling.engine import LocalEngine
from mhcli.spec import load_spec

CHALLENGER_FILE = Path(__file__).parents[2] / "configs" / "data" / "challenger.csv"
CHALLENGER = "alpha ~ normal(0, 20); beta ~ normal(0, 1); failure ~ bernoulli_logit(alpha + beta * temperature)"
_TABLE = np.genfromtxt(CHALLENGER_FILE, delimiter=",", names=True)


def challenger_logp(alpha, beta):
    logits = np.asarray(alpha)[..., None] + np.asarray(beta)[..., None] * _TABLE["temperature"]
    likelihood = special.log_expit((2 * _TABLE["failure"] - 1) * logits).sum(axis=-1)
    return stats.norm.logpdf(alpha, 0, 20) + stats.norm.logpdf(beta) + likelihood


def challenger_truth():
    """The log evidence and the mean of alpha, on a plain grid that is sheared along the ridge."""
    level, beta = np.meshgrid(np.arange(-8, 5, 0.1), np.arange(-1.2, 0.4, 0.01))
    density = np.exp(challenger_logp(alpha := level - 70 * beta, beta))
    return np.log(density.sum() * 0.001), np.average(alpha, weights=density)


def spec_of(target, **keys):
    return load_spec({"target": target.split("; "), "seed": 1, **keys})


def model_for(target, **keys):
    return Model(spec_of(target, **keys), allow_code=True)


def sampled(target, **keys):
    sampler, engine = build_sampler(spec_of(target, **keys)), LocalEngine(1)
    state = sampler.start()
    while sampler.is_burning(state):
        sampler.burn(engine, state)
    arrays = iter(sampler.sample(engine, state, sampler.spec.draws))
    return Draws(*({each.name: next(arrays) for each in part} for part in (sampler.variables, sampler.stats(state))))


def write_spec(path, target, **keys):
    path.write_text(json.dumps({"target": target.split("; "), "seed": 1, **keys}))
    return path


def command(capsys, *words):
    return execute([str(word) for word in words]), *capsys.readouterr()
