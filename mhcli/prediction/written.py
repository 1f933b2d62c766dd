"""Likelihoods that are written by hand: how to state one with ~, and whether one that is has a mass of 1."""

import ast
from collections.abc import Iterator

import numpy as np

from mhcli.arrays import Array
from mhcli.distributions import Distribution
from mhcli.distributions.written import Written
from mhcli.errors import InputError
from mhcli.graph.interpreter import Interpreter
from mhcli.language.functions import DENSITY_FUNCTIONS
from mhcli.language.parser import bind, called, names_in, shortened, shown, source
from mhcli.model.model import Model
from mhcli.model.variables import Factor
from mhcli.prediction.observed import columns_read

# Well above the error of the quadrature.
_OFF = 0.005


def how_to_observe(model: Model, factor: Factor | None = None) -> str | None:
    """For this `logp +=`, or the first that reads data. Which column is the response is a guess."""
    for statement in model.statements:
        if statement.kind != "logp" or (factor is not None and statement.text != factor.text):
            continue
        term = statement.right
        while isinstance(term, ast.Call) and called(term) == "sum" and len(term.args) == 1 and not term.keywords:
            term = term.args[0]
        calls = [each for each in ast.walk(term) if isinstance(each, ast.Call) and called(each) in DENSITY_FUNCTIONS]
        values = [bind(each, "", ("dist", "x"))["x"] for each in calls]
        if tail := next((each for each in calls if called(each) != "logpdf"), None):
            side = "right" if called(tail) == "logccdf" else "left"
            example = f"y ~ censored({shown(bind(tail, '', ('dist', 'x'))['dist'])}, {side}_if=...)"
            return f"Observe censored values with the others, as in '{example}'."
        columns = [
            key for tree in (*values, term) for key in sorted(columns_read(model, [tree]), key=lambda key: key != "y")
        ]
        if columns:
            y = columns[0] if columns[0].isidentifier() else "y"
            body = shortened(source(term), 120) if y in names_in(term) and not statement.clauses else "..."
            return f"If it is the log density of '{y}', write 'loglik({y}) = {body}' and '{y} ~ density(loglik)'."
    return None


def _written_in(distribution: Distribution | None) -> Iterator[Written]:
    if isinstance(distribution, Written):
        yield distribution
    for part in (
        filter(None, [getattr(distribution, "base", None)])
        if hasattr(distribution, "base")
        else getattr(distribution, "components", ())
    ):
        yield from _written_in(part)


def misnormalised(model: Model, points: Array) -> dict[Factor, str]:
    """What is wrong with each `density`, at these values of the parameters, that is not seen to have a mass of 1."""
    found = {}
    for factor in model.factors:
        for written in _written_in(factor.distribution):
            try:
                with model.graph.temporarily():
                    node = written.mass(np.broadcast_shapes(factor.batch, written.batch_shape))
                    masses = Interpreter(model.graph, points, model.parameters).compute(node).ravel()
            except InputError:
                found[factor] = f"The density in {factor.title} is taken to be normalised, which cannot be checked."
                continue
            if not abs((worst := masses[np.argmax(np.nan_to_num(abs(masses - 1), nan=np.inf))]) - 1) < _OFF:
                verb = "sums" if written.discrete else "integrates"
                problem = f"The density in {factor.title} {verb} to {worst:.3g}, and not to 1."
                found[factor] = f"{problem} Add what constants it lacks, and state its support with lower= and upper=."
    return found
