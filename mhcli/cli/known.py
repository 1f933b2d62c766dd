"""The exact marginals and the priors that `plot` and `exact` draw."""

from dataclasses import replace
from typing import TYPE_CHECKING

from mhcli.cli.output import note
from mhcli.errors import InputError, Place

if TYPE_CHECKING:
    from mhcli.model.model import Model
    from mhcli.plots import Known


def known_of(model: "Model", names: list[str], exact: bool, prior: bool, place: Place) -> "dict[str, Known]":
    from mhcli.density.log_density import kept_elements
    from mhcli.exact import exact_answer
    from mhcli.exact.marginals import exact_marginals

    kept, known = set(kept_elements(model).names), {}
    if not (shared := [name for name in names if name in kept]):
        raise InputError("the spec has none of the variables that are plotted", place)
    if unknown := [name for name in names if name not in kept]:
        note(f"note: the spec does not keep {', '.join(unknown)}, so no curve is drawn there")
    if exact:
        answer = exact_answer(model)
        for text in answer.warnings:
            note(f"warning: {text}")
        known = exact_marginals(answer, shared)
    return with_priors(model, shared, known) if prior else known


def with_priors(model: "Model", names: list[str], known: "dict[str, Known]") -> "dict[str, Known]":
    from mhcli.density.log_density import kept_elements
    from mhcli.plots import Known
    from mhcli.prediction.prior_marginals import prior_marginals

    notes: list[str] = []
    priors = prior_marginals(model, names, notes)
    for text in notes:
        note(f"note: {text}")
    found = {name: replace(known.get(name, Known()), prior=priors.get(name)) for name in names}
    for name, circle in kept_elements(model).circles.items():
        if name in found and (mean := found[name].mean) is not None:
            found[name] = found[name].about(circle, mean)
    return found
