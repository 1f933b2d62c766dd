"""The result of a comparison, and how it is shown."""

import math
import textwrap
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, cast

from mhcli.arrays import Array
from mhcli.layout import inline_html, table_html, table_text
from mhcli.text import counted, csv_text, plain, printable

FORMAT = 1
_TABLES = {
    "kfold": ("elpd_kfold", "se_kfold", "mcse_kfold", "kfold_diff", "se_kfold_diff"),
    "loo": ("elpd_loo", "se_loo", "p_loo", "loo_diff", "se_loo_diff", "max_pareto_k"),
    "waic": ("elpd_waic", "se_waic", "p_waic", "waic_diff", "se_waic_diff"),
    "evidence": ("log_evidence", "se_log_evidence", "log_bayes_factor", "se_log_bayes_factor"),
}
# A smaller difference is of no account, and its standard error is not to be trusted.
_SMALL_DIFFERENCE = 4


@dataclass(frozen=True, repr=False)
class Comparison:
    """`models` has a row for each, best first. Differences and Bayes factors are against the first."""

    models: list[dict[str, Any]]
    observations: list[str]
    pointwise: dict[str, dict[str, Array]]
    """For each model, columns with a value for each observation."""
    notes: list[str]
    warnings: list[str]
    """On draws that have not converged: those of the runs, and those of the refits."""
    folds: int | None = None
    group: str | None = None

    def to_json(self, pointwise: bool = False) -> dict[str, Any]:
        """In JSON's own types, with None for an undefined value."""
        record: dict[str, Any] = {"format": FORMAT, "observations": len(self.observations)}
        record |= {"folds": self.folds, "group": self.group} if self.folds else {}
        record |= {"models": self.models, "notes": self.notes}
        if pointwise:
            record["pointwise"] = {
                file: {"observation": self.observations} | own for file, own in self.pointwise.items()
            }
        return cast(dict[str, Any], plain(record | {"warnings": self.warnings}))

    def to_csv(self, pointwise: bool = False) -> str:
        if pointwise:
            return csv_text(*self.pointwise_table())
        return csv_text(list(self.models[0]), (list(row.values()) for row in self.models))

    def pointwise_table(self) -> tuple[list[str], Iterator[Sequence[object]]]:
        rows = (
            (file, *row)
            for file, own in self.pointwise.items()
            for row in zip(self.observations, *(each.tolist() for each in own.values()), strict=True)
        )
        return ["file", "observation", *next(iter(self.pointwise.values()))], rows

    def text(self, width: int = 100, colour: bool = False) -> str:
        """The tables and the conclusion, without the notes."""
        tables = [table_text(header, rows, align=align, colour=colour) for header, rows, align in self._tables()]
        conclusion = textwrap.fill(printable(self._conclusion()), width, break_on_hyphens=False)
        return "\n".join(tables + [conclusion + "\n"] * bool(conclusion))

    def __repr__(self) -> str:
        header, rows, align = next(self._tables())
        lines = [textwrap.fill(printable(each), 100) for each in (self._conclusion(), *self.warnings) if each]
        lines += [f"See .notes, which has {counted(len(self.notes), 'note')}."] * bool(self.notes)
        return "\n".join([table_text(header, rows, align=align).rstrip(), *lines])

    def _repr_html_(self) -> str:
        tables = "".join(table_html(header, rows, align=align) for header, rows, align in self._tables())
        texts = (self._conclusion(), *self.warnings, *self.notes)
        return tables + "".join(f"<p>{inline_html(text)}</p>\n" for text in texts if text)

    @property
    def _criterion(self) -> str:
        return "kfold" if self.folds else "loo"

    def _tables(self) -> Iterator[tuple[list[str], list[list[str]], str]]:
        for name, fields in _TABLES.items():
            if any(not math.isnan(row.get(fields[0], math.nan)) for row in self.models):
                fields += ("stacking_weight",) * (name == self._criterion and len(self.models) > 1)
                rows = [[row["file"], *(_rounded(row[field]) for field in fields)] for row in self.models]
                yield ["file", *map(_heading, fields)], rows, "<" + ">" * len(fields)

    def _conclusion(self) -> str:
        if len(self.models) < 2:
            return ""
        name, (best, second) = self._criterion, self.models[:2]
        method = f"{self.folds}-fold cross-validation" if self.folds else "LOO"
        method += f" over {self.group}" if self.group else ""
        gap, error = -second[f"{name}_diff"], second[f"se_{name}_diff"]
        if not math.isfinite(gap + error):
            return ""
        text = f"By {method}, {best['file']} leads {second['file']} by {gap:.1f} (se {error:.1f})"
        if self.warnings:
            return f"{text}, but some draws have not converged."
        if not self.folds and any(row["high_pareto_k"] for row in self.models):
            return f"{text}, but LOO is unreliable here."
        if gap < _SMALL_DIFFERENCE:
            return f"{text}: too little to choose by."
        error = math.hypot(error, best.get("mcse_kfold", 0), second.get("mcse_kfold", 0))
        return f"{text}: {'a' if gap > 2 * error else 'no'} clear difference."


def _heading(field: str) -> str:
    return next((short for short in ("se", "mcse") if field.startswith(f"{short}_")), field.removeprefix("stacking_"))


def _rounded(value: float) -> str:
    return "-" if math.isnan(value) else f"{value:z.2f}"
