"""A summary's numbers as people should read them, for the terminal and for the report alike."""

import math
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

from mhcli.diagnostics.choice import Group
from mhcli.diagnostics.findings import Finding, Routine
from mhcli.diagnostics.results import Results
from mhcli.layout import UNDEFINED, alike
from mhcli.text import counted

_QUANTILES = ("lower", "median", "upper", "hpd_lower", "hpd_upper")
_BARS = "▁▂▃▄▅▆▇█"


def headings(summary: Results) -> dict[str, str]:
    """The fields that a table shows, with their headings."""
    tail = 50 * (1 - summary.prob)
    return {
        "mean": "mean",
        "mcse_mean": "mcse",
        "sd": "sd",
        "lower": f"{tail:.6g}%",
        "median": "median",
        "upper": f"{100 - tail:.6g}%",
        "ess_bulk": "ess",
        "ess_tail": "tail",
        "rhat": "rhat",
    } | ({"scale_reduction": "reduction", "r_squared": "r2"} if "segments" in summary.run else {})


def cells(rows: Sequence[Mapping[str, float]]) -> list[dict[str, str]]:
    """Some elements' fields as text, all in one notation."""
    errors = [_errors(row) for row in rows]
    texts = iter(
        alike([(row[name], error) for row, own in zip(rows, errors, strict=True) for name, error in own.items()])
    )
    return [{name: next(texts) for name in own} | _diagnostics(row) for row, own in zip(rows, errors, strict=True)]


def _errors(row: Mapping[str, float]) -> dict[str, float]:
    """Of each estimate: the error at which its digits end."""
    # However poor the run, two digits of the sd are shown.
    error = min(row["mcse_mean"], row["sd"] / 10) if row["mcse_mean"] > 0 else row["sd"] / 100
    sd_error = min(row["mcse_sd"], row["sd"] / 10) if row["mcse_sd"] > 0 else error
    errors = {"mean": error, "sd": max(sd_error, error / 10), "mcse_mean": row["mcse_mean"]}
    # A quantile is less certain than the mean, and that of a discrete variable is often exact.
    is_discrete = all(row[name].is_integer() and abs(row[name]) < 1e7 for name in _QUANTILES)
    # A heavy tail inflates the sd, and leaves the interval as it is.
    own = min(2 * error, row["sd"] / 10, (row["upper"] - row["lower"]) / 30 or math.inf)
    return errors | {name: 1.0 if is_discrete or (row[name].is_integer() and own < 1) else own for name in _QUANTILES}


def _diagnostics(row: Mapping[str, float]) -> dict[str, str]:
    ratios = {name: _ratio(row[name]) for name in ("rhat", "scale_reduction", "r_squared")}
    return {name: _size(row[name]) for name in ("ess_bulk", "ess_tail")} | ratios


def _ratio(value: float) -> str:
    return UNDEFINED if math.isnan(value) else format(value, ".3f" if value < 10 else ".3g")


def folded_table(summary: Results, groups: Sequence[Group]) -> tuple[list[str], list[list[str]]]:
    """Headings, and a line for each variable: the range of its means, and the worst of its diagnostics."""
    ends = []
    for group in groups:
        rows = [row for name in group.names if math.isfinite((row := summary.variables[name])["mean"])]
        low, high = (pick((row["mean"] for row in rows), default=math.nan) for pick in (min, max))
        error = max([row["sd"] / 10 for row in rows if row["sd"] > 0], default=0.0)
        error = min(error, (high - low) / 10) if high > low else error
        ends += [(low, error), (high, error)]
    texts, failing, lines = iter(alike(ends)), set(summary.failing), []
    for group in groups:
        rhats = [rhat for name in group.names if (rhat := summary.variables[name]["rhat"]) >= 0]
        is_whole = len(group.names) == math.prod(group.shape)
        size = "x".join(map(str, group.shape)) if is_whole else f"{len(group.names):,}"
        worst = [_size(min(map(summary.least_ess, group.names))), _ratio(max(rhats, default=math.nan))]
        problems = [f"{len(failing.intersection(group.names)):,}"] * bool(failing)
        lines.append([group.variable, size or "1", next(texts), next(texts), *worst, *problems])
    return ["variable", "size", "means from", "to", "worst ess", "worst rhat", *["failing"] * bool(failing)], lines


def _size(ess: float) -> str:
    if not math.isfinite(ess):
        return UNDEFINED
    if ess < 1e5:
        return str(int(ess))
    return f"{int(ess / 1e3)}k" if ess < 1e6 else f"{ess / 1e6:.3g}M" if ess < 1e9 else f"{ess:.1e}"


def faulty_fields(summary: Results) -> dict[str, set[str]]:
    """For each element with a problem, the fields that show it."""
    faults: dict[str, set[str]] = {}
    for problem in summary.problems:
        if problem.variable is not None:
            fields, row = faults.setdefault(problem.variable, set()), summary.variables[problem.variable]
            if problem.code == "rhat":
                fields.add("rhat")
            elif problem.code == "ess":
                fields.update(name for name in ("ess_bulk", "ess_tail") if row[name] < summary.limits.min_ess)
    return faults


def sparkline(histogram: Sequence[float]) -> str:
    top = max(histogram)
    if not top > 0:
        return ""
    return "".join(_BARS[round(share / top * (len(_BARS) - 1))] if share > 0 else " " for share in histogram)


def headline(summary: Results) -> str:
    if summary.converged:
        return f"Converged: {summary.extent()}."
    failing = len(summary.failing)
    among = f" in {failing:,} of {counted(len(summary.variables), 'variable')}" if failing else ""
    run = f"{counted(summary.chains, 'chain')} of {counted(summary.draws, 'draw')}"
    return f"Not converged: {counted(len(summary.problems), 'problem')}{among} ({run})."


def problems(summary: Results) -> list[Finding]:
    """Those of a mirror image only repeat others."""
    repeats = {name for group in summary.groups for name in group.repeats}
    return [finding for finding in summary.problems if finding.variable not in repeats] or summary.problems


def advice(summary: Results) -> list[Finding]:
    return [finding for finding in summary.warnings if not isinstance(finding, Routine)]


def leading(findings: Sequence[Finding], most: int) -> tuple[list[Finding], str | None]:
    """The findings on the first `most` elements and a few of every other kind; and a count of the rest."""
    first = set(list(dict.fromkeys(f.variable for f in findings if f.variable is not None))[:most])
    seen = Counter(finding.code for finding in findings if finding.variable in first)
    shown: list[Finding] = []
    left: Counter[str] = Counter()
    for finding in findings:
        if finding.variable in first:
            shown.append(finding)
        elif seen[finding.code] < (most if finding.variable is None else 1):
            shown.append(finding)
            seen[finding.code] += 1
        else:
            left[finding.code] += 1
    counts = ", ".join(f"{count:,} {code}" for code, count in left.items())
    return shown, f"and {left.total():,} more ({counts})" if left else None


def paragraphs(findings: Sequence[Finding]) -> list[tuple[str | None, str]]:
    """Each element's findings as one text, in which a remedy that they share is said once, at the end."""
    grouped: dict[object, tuple[str | None, list[str]]] = {}
    for finding in findings:
        _, sentences = grouped.setdefault(finding.variable or finding, (finding.variable, []))
        fresh = re.split(r"(?<=\.) ", finding.message)
        sentences[:] = [sentence for sentence in sentences if sentence not in fresh] + fresh
    return [(name, " ".join(sentences)) for name, sentences in grouped.values()]


def block_table(blocks: Sequence[Mapping[str, Any]]) -> tuple[list[str], list[list[str]]]:
    """Headings and rows, with only the columns that some block fills."""
    formats = {"acceptance": ".3f", "trials": ".2f", "divergences": ",.0f", "nan_proposals": ",.0f"}
    keys = [key for key in formats if key == "acceptance" or any(block.get(key) for block in blocks)]
    rows = [
        [str(block.get("update", "")), str(block.get("kind", ""))]
        + [UNDEFINED if block.get(key) is None else format(block[key], formats[key]) for key in keys]
        for block in blocks
    ]
    header = ["block", "kernel", *(key.replace("nan_", "NaN ") for key in keys)]
    for title, column in (("apart", [*map(_rates_apart, blocks)]), ("run", [block.get("run", "") for block in blocks])):
        if any(column):
            header, rows = [*header, title], [[*row, str(cell)] for row, cell in zip(rows, column, strict=True)]
    return header, rows


def _rates_apart(block: Mapping[str, Any]) -> str:
    """Those of its elements or components, where they differ."""
    rates = [rate for rate in block.get("acceptances") or () if rate is not None]
    if len(set(rates)) < 2:
        return ""
    return " ".join(f"{rate:.3f}" for rate in rates) if len(rates) <= 3 else f"{min(rates):.3f} to {max(rates):.3f}"


def run_facts(summary: Results) -> list[str]:
    """Sentences on the weights and the temperatures, where the run has them."""
    facts = []
    if summary.weight_ess is not None:
        share = summary.weight_ess / (summary.chains * summary.draws)
        facts.append(f"The draws are weighted. The weights' effective size is {summary.weight_ess:,.0f} ({share:.1%}).")
    if rates := summary.run.get("swap_rates"):
        shown = ", ".join(UNDEFINED if rate is None else f"{rate:.2f}" for rate in rates)
        facts.append(f"Swap rates between neighbouring temperatures: {shown}.")
    return facts
