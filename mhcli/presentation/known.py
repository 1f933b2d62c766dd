"""The exact marginals and the priors that `plot` and `exact` draw."""

from dataclasses import replace

from mhcli.density.log_density import kept_elements
from mhcli.errors import InputError, Place
from mhcli.exact import exact_answer
from mhcli.exact.marginals import exact_marginals
from mhcli.model.model import Model
from mhcli.plots import Known
from mhcli.prediction.prior_marginals import prior_marginals
from mhcli.running.listener import Listener


def known_of(
    model: Model, names: list[str], exact: bool, prior: bool, place: Place, listener: Listener
) -> dict[str, Known]:

    kept, known = set(kept_elements(model).names), {}
    if not (shared := [name for name in names if name in kept]):
        raise InputError("the spec has none of the variables that are plotted", place)
    if unknown := [name for name in names if name not in kept]:
        listener.note(f"the spec does not keep {', '.join(unknown)}, so no curve is drawn there")
    if exact:
        answer = exact_answer(model)
        for text in answer.warnings:
            listener.warn(text)
        known = exact_marginals(answer, shared)
    return with_priors(model, shared, known, listener) if prior else known


def with_priors(model: Model, names: list[str], known: dict[str, Known], listener: Listener) -> dict[str, Known]:

    notes: list[str] = []
    priors = prior_marginals(model, names, notes)
    for text in notes:
        listener.note(text)
    found = {name: replace(known.get(name, Known()), prior=priors.get(name)) for name in names}
    for name, circle in kept_elements(model).circles.items():
        if name in found and (mean := found[name].mean) is not None:
            found[name] = found[name].about(circle, mean)
    return found
