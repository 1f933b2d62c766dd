"""Adding to a summary what only the run knew."""

from mhcli.analysis.findings import Finding
from mhcli.analysis.summary import Summary
from mhcli.draws import Draws


def with_run_findings(summary: Summary, draws: Draws) -> Summary:
    """The model's warnings, and how `until` ended."""
    summary.warnings[:0] = [Finding("model", None, text) for text in draws.meta.get("warnings", ())]
    if "until" in draws.meta:
        summary.run["until"] = draws.meta["until"]
    if message := draws.meta.get("until", {}).get("message"):
        code = "timed_out" if draws.meta.get("timed_out") else "goals_unmet"
        summary.warnings = [each for each in summary.warnings if each.code != code] + [Finding(code, None, message)]
    return summary
