"""The report: what a colleague wants first, and the sampler's workings last. Every part is capped in size."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import yaml

from mhcli.diagnostics import display
from mhcli.diagnostics.choice import SHORT, choose
from mhcli.diagnostics.findings import Finding
from mhcli.diagnostics.summary import Summary
from mhcli.draws import Draws, Element, list_elements
from mhcli.draws.identity import DATA
from mhcli.plots import Run, Settings, plot_figure
from mhcli.presentation import page
from mhcli.presentation.elements import featured, first_series
from mhcli.presentation.page import Section
from mhcli.text import counted, first_few, plain
from mhcli.version import VERSION

_ROWS, _MOST_ROWS, _EXPLAINED_ELEMENTS = 40, 500, 10
_PANELS, _PAIRS, _MOST_VECTORS, _LONGEST_VECTOR = 12, 6, 4, 20_000
_HEADINGS = {
    "ess_bulk": "bulk ESS",
    "ess_tail": "tail ESS",
    "rhat": "R-hat",
    "hpd_lower": "HPD from",
    "hpd_upper": "to",
}
_CHAIN_PLOTS = {
    "trace": ("Traces", "Well-mixed chains keep to one even band, with no trend and no flat stretch."),
    "rank": ("Ranks", "Where the chains agree, each one's ranks are level with the dotted line."),
    "pairs": ("Pairs", "A narrow ridge or a funnel slows a sampler down."),
    "acf": ("Autocorrelation", "The sooner it fades, the more each draw is worth."),
    "running-mean": ("Running means", "The chains should close in on the mean of all."),
    "evolution": ("Evolution", "The distribution across chains as the run goes on. It should stop changing."),
}


@dataclass(frozen=True)
class _Report:
    draws: Draws
    summary: Summary
    first_draw: int

    @cached_property
    def _by_name(self) -> dict[str, Element]:
        return {element.name: element for element in list_elements(self.draws)}

    def elements(self, names: Sequence[str]) -> list[Element]:
        return [self._by_name[name] for name in names]

    def featured(self, kind: str, room: int) -> list[Element]:
        return self.elements(featured(kind, [self.summary], room)[0])

    def figure(self, kind: str, title: str, caption: str, run: Run, sort: bool = False) -> str:
        drawn = plot_figure(kind, [replace(run, first_draw=self.first_draw)], Settings(self.summary.prob, sort=sort))
        return page.figure(title, [caption], drawn)


def report_html(
    draws: Draws,
    summary: Summary,
    title: str,
    note: Callable[[str], None],
    *,
    first_draw: int = 0,
    seed: int = 0,
    allow_code: bool = False,
) -> str:
    """The parts that need the model are left out, with a note, where it cannot be had."""
    report = _Report(draws, summary, first_draw)
    shown, fit, sensitivity, remarks = Run(draws, report.featured("density", _PANELS)), "", "", []
    about = summary.extent().capitalize() + "."
    if "spec" in draws.meta and any(key.startswith(DATA) for key in draws.extras):
        from mhcli.presentation.report_model import model_parts

        # Draws that have not converged would pass for a conflict between the prior and the data.
        judged = report.elements(_principal(summary, _ROWS)) if summary.converged else []
        parts = model_parts(shown, judged, title, seed, allow_code)
        shown, fit, sensitivity, remarks = (
            replace(shown, known=parts.priors),
            parts.fit,
            parts.sensitivity,
            parts.remarks,
        )
        about = parts.about or about
        for text in parts.lacking:
            note(text)
    has_priors = any(known.prior for known in shown.known.values())
    caption = "A prior that is flat beside the posterior has left the answer to the data." if has_priors else ""
    densities = report.figure("density", "Densities", caption or "All chains together.", shown)
    sections = [
        Section("verdict", "Verdict", _verdict(summary, remarks, draws.notes)),
        Section("estimates", "Estimates", _estimates(report)),
        Section("fit", "Fit to the data", fit),
        Section("posterior", "Prior and posterior" if has_priors else "Posterior", densities + sensitivity),
        Section("diagnostics", "Diagnostics", _diagnostics(report)),
        Section("model", "Model", _model(draws)),
    ]
    tab = f"{'Converged' if summary.converged else 'Not converged'}: {title}"
    return page.document(title, tab, about, sections, f"Made by mhcli {VERSION}.")


def _principal(summary: Summary, room: int) -> list[str]:
    """The scalars and the short vectors, where there are any."""
    short = [group for group in summary.groups if len(group.names) <= SHORT]
    return featured("forest", [replace(summary, groups=short or summary.groups)], room)[0]


def _verdict(summary: Summary, remarks: Sequence[str], notes: Sequence[str]) -> str:
    items = [*_findings(display.problems(summary), ""), *_findings(display.advice(summary), "Warning: ")]
    items += [page.text(remark, 1000) for remark in remarks]
    listed = "<ul>\n" + "".join(f"<li>{item}</li>\n" for item in items) + "</ul>\n" if items else ""
    limits = f"The limits are R-hat at most {summary.limits.max_rhat:g} and ESS at least {summary.limits.min_ess:,g}."
    meaning = "The chains agree, and hold enough draws." if summary.converged else "Do not rely on the numbers below."
    return (
        f'<section id="verdict" class="{"pass" if summary.converged else "fail"}">\n'
        f"<h2>{page.text(display.headline(summary))}</h2>\n{listed}"
        f"{page.asides([meaning, limits, *display.run_facts(summary)])}{page.asides(notes[:20])}</section>\n"
    )


def _findings(findings: Sequence[Finding], prefix: str) -> list[str]:
    shown, left = display.leading(findings, _EXPLAINED_ELEMENTS)
    items = [
        prefix + ("" if name is None else f"<b>{page.text(name)}</b>: ") + page.text(message.replace("`", "'"), 1500)
        for name, message in display.paragraphs(shown)
    ]
    return items + ([f"… {page.text(left, 500)}"] if left else [])


def _estimates(report: _Report) -> str:
    summary, choice = report.summary, choose(report.summary.groups, report.summary.failing, _ROWS)
    parts = [_table(summary, choice.names, ("mean", "sd", "lower", "median", "upper", "ess_bulk", "ess_tail", "rhat"))]
    if long := [group for group in choice.folded if len(group.names) > 1][:_ROWS]:
        headings, lines = display.folded_table(summary, long)
        headings = [heading.replace("ess", "ESS").replace("rhat", "R-hat") for heading in headings]
        parts.append(page.table(headings, (page.row(name, map(page.cell, rest)) for name, *rest in lines)))
    every = list(dict.fromkeys([*choice.names, *summary.failing, *summary.variables]))
    fields = (
        "mean",
        "mcse_mean",
        "sd",
        "lower",
        "median",
        "upper",
        "hpd_lower",
        "hpd_upper",
        "ess_bulk",
        "ess_tail",
        "rhat",
    )
    left = len(every) - len(every := every[:_MOST_ROWS])
    remark = [f"'mhcli diagnose --format csv' has the other {left:,} too."] * bool(left)
    title = f"{counted(len(every), 'variable')}, with Monte Carlo errors and HPD intervals"
    parts.append(page.folded(title, page.asides(remark) + _table(summary, every, fields)))
    if len(principal := _principal(summary, _ROWS)) > 1:
        run = Run(report.draws, report.elements(principal))
        parts.append(report.figure("forest", "Intervals", "Estimates of different sizes have their own axes.", run))
    return "".join(parts) + _vectors(report, set(principal))


def _table(summary: Summary, names: Sequence[str], fields: Sequence[str]) -> str:
    faults, headings, rows = display.faulty_fields(summary), display.headings(summary) | _HEADINGS, []
    for name, texts in zip(names, display.cells([summary.variables[name] for name in names]), strict=True):
        cells = [page.cell(texts[field], "bad" * (field in faults.get(name, ()))) for field in fields]
        rows.append(page.row(name, [*cells, page.histogram(summary.histograms[name])], "bad" * (name in faults)))
    return page.table(["variable", *map(headings.__getitem__, fields), ""], rows) if rows else ""


def _vectors(report: _Report, shown: set[str]) -> str:
    """Folded, as they are seldom the point. Those with labels are mostly groups, which read best in order of size."""
    groups = [each for each in report.summary.groups if SHORT < len(each.names) <= _LONGEST_VECTOR]
    groups, parts = [each for each in groups if not shown.issuperset(each.names)][:_MOST_VECTORS], []
    for group in groups:
        notes: list[str] = []
        run = Run(report.draws, first_series(report.draws, report.elements(group.names), notes.append))
        parts.append(report.figure("series", group.variable, "Not all of it is shown." * bool(notes), run))
    return page.folded(f"Plots of {first_few([group.variable for group in groups])}", "".join(parts))


def _diagnostics(report: _Report) -> str:
    summary, figures = report.summary, {}
    for kind, (title, caption) in _CHAIN_PLOTS.items():
        elements = report.featured(kind, _PAIRS if kind == "pairs" else _PANELS)
        if len(elements) > (kind == "pairs"):
            figures[kind] = report.figure(kind, title, caption, Run(report.draws, elements))
    if summary.energy is not None:
        caption = (
            f"E-BFMI is {summary.energy.pooled:.2f}. Below {summary.energy.limit:.2g}, the energy would change too "
            "little between draws for the chains to reach the tails."
        )
        figures["energy"] = report.figure("energy", "Energy", caption, Run(report.draws, []))
    first = [figures.pop(kind, "") for kind in ("trace", "rank", "energy", "pairs")]
    more = page.folded("Autocorrelation, running means and evolution", "".join(figures.values()))
    return "".join([*first, more, _blocks(summary)])


def _blocks(summary: Summary) -> str:
    if not summary.blocks:
        return ""
    headings, cells = display.block_table(summary.blocks[:_MOST_ROWS])
    rows = (page.row(update, map(page.cell, others)) for update, *others in cells)
    left = len(summary.blocks) - len(cells)
    plan = (
        page.folded("The plan that auto chose", page.listing(str(summary.run["plan"]))) if "plan" in summary.run else ""
    )
    return f"<h3>Sampler</h3>\n{page.table(headings, rows)}{page.asides([f'And {left:,} more.'] * bool(left))}{plan}"


def _model(draws: Draws) -> str:
    if (spec := draws.meta.get("spec")) is None:
        return ""
    try:
        whole = yaml.safe_dump(plain(spec), sort_keys=False, allow_unicode=True, width=110)
    except RecursionError:
        whole = "(nested too deeply to show)"
    target = spec.get("target") if isinstance(spec, dict) else None
    is_listed = isinstance(target, list) and all(isinstance(each, str) for each in target)
    return (page.listing("\n".join(target or ())) if is_listed else "") + page.folded(
        "The whole spec", page.listing(whole)
    )
