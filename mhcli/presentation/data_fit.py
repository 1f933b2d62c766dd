"""A model's fit to its data, as figures with their captions."""

from collections.abc import Sequence
from typing import NamedTuple

from matplotlib.figure import Figure

from mhcli.diagnostics.summary import check_probability
from mhcli.draws import Draws
from mhcli.errors import InputError, Place
from mhcli.model.model import Model
from mhcli.plots.fit import fit_figure
from mhcli.plots.predictive import ppc_figure
from mhcli.prediction.checks import replicates
from mhcli.prediction.curves import fitted_curves, telling_predictors
from mhcli.presentation.request import Request
from mhcli.text import first_few

_MOST_RESPONSES = 4


class Picture(NamedTuple):
    figure: Figure
    caption: str
    notes: Sequence[str]


def ppc_picture(model: Model, draws: Draws, origin: str, request: Request) -> Picture:
    check_probability(prob := 0.9 if request.prob is None else request.prob)
    responses, notes = replicates(model, draws, origin, request.seed or 0, request.var)
    if left := list(responses)[_MOST_RESPONSES:]:
        notes.append(f"There is no room for {first_few(left)}; 'plot ppc --var' shows them.")
    return Picture(*ppc_figure(dict(list(responses.items())[:_MOST_RESPONSES]), prob), notes)


def fit_picture(model: Model, draws: Draws, origin: str, request: Request) -> Picture:
    """With no column named, a panel for each of the predictors that matter most."""
    check_probability(prob := 0.95 if request.prob is None else request.prob)
    if not (columns := telling_predictors(model, draws, origin) if request.x is None else [request.x]):
        raise InputError("this model has no predictor to draw its fit along", Place(origin), "See 'plot ppc'.")
    fits, notes = [], []
    for x in columns:
        found = fitted_curves(
            model, draws, origin, x, request.by, prob=prob, seed=request.seed or 0, patterns=request.var
        )
        fits += found[0]
        notes += found[1]
    return Picture(*fit_figure(fits), list(dict.fromkeys(notes)))
