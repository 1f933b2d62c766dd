"""The parts of the report that need the model. One that cannot be made is left out, and the page says why."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field

from mhcli.draws import Draws, Element
from mhcli.errors import MhcliError
from mhcli.model.model import Model
from mhcli.plots import Known, Run
from mhcli.prediction.curves import telling_predictors
from mhcli.prediction.observed import observations
from mhcli.presentation import page
from mhcli.presentation.data_fit import fit_picture, ppc_picture
from mhcli.presentation.known import with_priors
from mhcli.presentation.request import Request
from mhcli.running import model_of
from mhcli.running.listener import Listener
from mhcli.sensitivity import LIMIT, Sensitivity, power_scaling
from mhcli.sensitivity.distance import Response
from mhcli.text import counted, first_few


@dataclass
class Parts:
    about: str = ""
    fit: str = ""
    priors: dict[str, Known] = field(default_factory=dict)
    sensitivity: str = ""
    remarks: list[str] = field(default_factory=list)
    """For the top of the page."""
    lacking: list[str] = field(default_factory=list)

    @contextmanager
    def trying(self, what: str, section: str | None = None) -> Iterator[None]:
        try:
            yield
        except MhcliError as error:
            self.lacking.append(f"the report has no {what}: {error}")
            if section is not None:
                setattr(self, section, getattr(self, section) + page.asides([f"There is no {what}: {error.message}."]))


def model_parts(shown: Run, judged: list[Element], origin: str, seed: int, allow_code: bool) -> Parts:
    """The priors are those of the elements that are `shown`, and the sensitivities of any that are `judged`."""
    parts, draws, model = Parts(), shown.draws, None
    with parts.trying("plots of the data and the prior"):
        model = model_of(draws, origin, allow_code)
    if model is None:
        return parts
    if observations(model):
        parts.about = _about(model, draws)
        with parts.trying("fitted curve", "fit"):
            if telling_predictors(model, draws, origin):
                figure, caption, notes = fit_picture(model, draws, origin, Request("fit", seed=seed))
                parts.fit += page.figure("Fitted curves", [caption, *notes], figure)
        with parts.trying("predictive plot", "fit"):
            figure, caption, notes = ppc_picture(model, draws, origin, Request("ppc", seed=seed))
            parts.fit += page.figure("Posterior predictive check", [caption, *notes], figure)
        with parts.trying("measure of sensitivity", "sensitivity"):
            found, notes = power_scaling(model, draws, origin, judged) if judged else ({}, [])
            parts.sensitivity, parts.remarks = _sensitivity(found, notes), _remarks(found)
        # A model may well have no proper prior, and then has none to draw.
        with suppress(MhcliError):
            parts.priors = with_priors(model, [element.name for element in shown.elements], {}, Listener())
    return parts


def _about(model: Model, draws: Draws) -> str:
    counts: dict[tuple[str, str], int] = {}
    for factor in (each.factor for each in observations(model)):
        key = factor.name or "", factor.distribution.title if factor.distribution else ""
        counts[key] = counts.get(key, 0) + len(factor.events)
    observed = [f"{counted(count, 'observation')} of {name} ({family})" for (name, family), count in counts.items()]
    seed = f" The seed was {draws.meta['seed']}." if "seed" in draws.meta else ""
    return f"A model fitted to {first_few(observed, 3)}.{seed}"


def _remarks(found: dict[str, Sensitivity]) -> list[str]:
    names = [name for name, each in found.items() if each.reading]
    return [f"The prior has a say in {first_few(names)}: see Prior and posterior."] if names else []


def _sensitivity(found: dict[str, Sensitivity], notes: Sequence[str]) -> str:
    if not found:
        return ""
    rows = []
    for name, each in found.items():
        style = "doubt" * bool(each.reading)
        numbers = [page.cell(_resolved(each.prior), style), page.cell(_resolved(each.likelihood))]
        rows.append(
            page.row(name, [*numbers, page.cell(f"{each.prior.shift:z.2f} sd"), page.cell(each.reading, "words")])
        )
    method = (
        "How fast each distribution changes as the prior, or the likelihood, is raised to a power (Kallioinen and "
        f"others, 2023). Below {LIMIT:g} is little. An estimate should follow the likelihood, and not the prior. "
        "The shift is how far its mean would move if the prior counted twice."
    )
    headings = ["variable", "to the prior", "to the likelihood", "shift", ""]
    return f"<h3>Sensitivity</h3>\n{page.asides([method, *notes])}{page.table(headings, rows)}"


def _resolved(found: Response) -> str:
    return f"under {found.floor:.2f}" if found.value < found.floor and found.floor > LIMIT / 2 else f"{found.value:.2f}"
