"""The summary of a run: every element's statistics, and the verdict on them."""

from collections.abc import Sequence
from typing import Any

from mhcli.diagnostics.choice import fixed_by_construction, groups_of
from mhcli.diagnostics.energy import judge_energy, measure_energy
from mhcli.diagnostics.findings import DEFAULT_MAX_RHAT, DEFAULT_MIN_ESS, Finding, Limits
from mhcli.diagnostics.measurement import LONGEST_SERIES, measure_elements
from mhcli.diagnostics.results import Results
from mhcli.diagnostics.sampler_checks import judge_sampler
from mhcli.diagnostics.statistics import FIELDS
from mhcli.diagnostics.verdict import judge_elements
from mhcli.diagnostics.weights import weight_scale
from mhcli.draws import Draws, list_elements
from mhcli.errors import InputError, optional
from mhcli.text import plain

_PYTHON_WIDTH = 100
_RUN_FACTS = ("seed", "plan", "temperatures", "swap_rates", "until", "segments")


class Summary(Results):
    """Results that can show themselves."""

    def __repr__(self) -> str:
        from mhcli.diagnostics.views import summary_text

        return summary_text(self, _PYTHON_WIDTH, see="to_pandas() has them all.").rstrip()

    def _repr_html_(self) -> str:
        from mhcli.diagnostics.views import summary_html

        return summary_html(self, see="to_pandas() has them all.")

    def to_pandas(self) -> Any:
        """A row for each element, and a column for each field."""
        pandas = optional("pandas", "to_pandas")
        return pandas.DataFrame.from_dict(self.variables, orient="index").rename_axis("variable")


def summarise(
    draws: Draws,
    *,
    prob: float = 0.95,
    max_rhat: float = DEFAULT_MAX_RHAT,
    min_ess: float = DEFAULT_MIN_ESS,
    patterns: Sequence[str] = (),
) -> Summary:
    """Summarise and judge the elements that match `patterns`, or all. Intervals hold the share `prob`."""
    check_probability(prob)
    limits = Limits(max_rhat, min_ess)
    elements = list_elements(draws, patterns)
    if not elements or not draws.chains * draws.draws:
        raise InputError("there are no draws to summarise")
    columns = measure_elements(draws, elements, prob)
    fixed, energy = fixed_by_construction(draws, elements, columns), measure_energy(draws)
    verdict = judge_elements(draws, elements, columns, limits, fixed)
    names = [element.name for element in elements]
    judge_sampler(draws, verdict, set(names))
    verdict.warnings += judge_energy(energy)
    if draws.chains * draws.draws > LONGEST_SERIES:
        message = (
            f"With over {LONGEST_SERIES:,} draws, only mean, sd and lag1 use them all. The rest come from an even "
            "sample, so the ESS are lower bounds and the errors upper bounds."
        )
        verdict.warnings.append(Finding("sampled", None, message))
    rows = zip(*(columns[name].tolist() for name in FIELDS), strict=True)
    return Summary(
        chains=draws.chains,
        draws=draws.draws,
        prob=prob,
        limits=limits,
        variables={name: dict(zip(FIELDS, row, strict=True)) for name, row in zip(names, rows, strict=True)},
        problems=verdict.problems,
        warnings=verdict.warnings,
        blocks=draws.blocks,
        histograms=dict(zip(names, columns["histogram"].tolist(), strict=True)),
        weight_ess=weight_scale(draws.stats["log_weight"]).ess if "log_weight" in draws.stats else None,
        run={key: plain(draws.meta[key]) for key in _RUN_FACTS if draws.meta.get(key) is not None},
        groups=groups_of(draws, elements, columns, fixed),
        is_narrowed=bool(patterns),
        energy=energy,
    )


def unconverged(summary: Summary, origin: str) -> str | None:
    """A warning if the draws fail the verdict, which whatever is computed from them would hide."""
    if summary.converged:
        return None
    cause = summary.problems[0].text
    return f"The draws of {origin} have not converged, so do not rely on this. {cause} 'mhcli diagnose' says more."


def check_probability(prob: float) -> None:
    if not 0 < prob < 1:
        raise InputError(f"an interval's probability lies between 0 and 1, as in 0.9; {prob:g} does not")
