"""From a request and some runs to a figure."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

from matplotlib.figure import Figure

from mhcli.diagnostics.summary import summarise, unconverged
from mhcli.draws import Draws
from mhcli.errors import InputError, Place
from mhcli.plots import Run, Settings, plot_figure
from mhcli.presentation.elements import elements_of
from mhcli.presentation.request import OF_MODEL, Request

if TYPE_CHECKING:
    from mhcli.model.model import Model
    from mhcli.running.listener import Listener

_FEW_CHAINS = 100


def figure_of(request: Request, runs: Mapping[str, Draws], listener: "Listener") -> Figure:
    """The runs are by their names, and are never pooled."""
    whole = {name: draws.after(request.burn_in) for name, draws in runs.items()}
    summaries = {name: summarise(draws) for name, draws in whole.items()}
    if request.kind in OF_MODEL:
        figure = _against_data(request, whole, listener)
    else:
        shown = []
        for name, elements in elements_of(request.kind, whole, summaries, request.var, listener.note).items():
            draws, known = _chosen(request, whole[name], name, listener), {}
            place = Place(request.spec or name)
            if request.exact or request.prior:
                from mhcli.presentation.known import known_of

                names = [element.name for element in elements]
                known = known_of(_model(request, draws, name), names, request.exact, request.prior, place, listener)
            if request.kind == "running-mean" and request.exact and all(each.mean is None for each in known.values()):
                raise InputError("--exact: none of the variables has a finite mean", place)
            if request.at and draws.chains < _FEW_CHAINS:
                listener.note(
                    f"each curve of {name} rests on one draw a chain, so run hundreds of chains for a smooth one"
                )
            shown.append(Run(draws, elements, name, known, request.burn_in, sorted(set(request.chain))))
        prob, at = 0.95 if request.prob is None else request.prob, sorted(set(request.at))
        settings = Settings(prob, request.bandwidth, request.log_x, at, request.mark, request.sort)
        figure = plot_figure(request.kind, shown, settings)
    for name, summary in summaries.items():
        if text := unconverged(summary, name):
            listener.warn(text)
    return figure


def _against_data(request: Request, runs: Mapping[str, Draws], listener: "Listener") -> Figure:
    from mhcli.presentation.data_fit import fit_picture, ppc_picture
    from mhcli.running import model_of

    if len(runs) > 1:
        raise InputError(f"{request.kind} shows one run, and these files hold {len(runs)}", hint="Plot each apart.")
    ((name, whole),) = runs.items()
    draws, model = _chosen(request, whole, name, listener), model_of(whole, name, request.allow_code)
    if request.kind == "ppc":
        picture = ppc_picture(model, draws, name, request)
    else:
        picture = fit_picture(model, draws, name, request)
    for text in [*picture.notes, picture.caption]:
        listener.note(text)
    return picture.figure


def _chosen(request: Request, draws: Draws, origin: str, listener: "Listener") -> Draws:
    chains = sorted(set(request.chain))
    if chains and chains[-1] >= draws.chains:
        raise InputError(f"there is no chain {chains[-1]}: they count from 0 to {draws.chains - 1}", Place(origin))
    if request.first is not None and request.first > draws.draws:
        listener.note(f"{origin} has only {draws.draws:,} draws a chain")
    return draws.sliced(slice(request.first), chains or slice(None))


def _model(request: Request, draws: Draws, origin: str) -> "Model":
    from mhcli.model.model import Model
    from mhcli.running import model_of
    from mhcli.spec import load_spec

    if request.spec is not None:
        return Model(load_spec(request.spec), request.allow_code)
    if "spec" not in draws.meta:
        raise InputError("these draws do not say which model they came from", Place(origin), "Name it with --spec.")
    return model_of(draws, origin, request.allow_code)
