"""The summary of a run that has just ended, with what only the run knows."""

from mhcli.analysis.findings import Finding
from mhcli.analysis.summary import Summary, summarise
from mhcli.draws import Draws
from mhcli.running.goals import shortfall


def summary_of_run(draws: Draws) -> Summary:
    summary = summarise(draws)
    summary.warnings[:0] = [Finding("prior", None, text) for text in draws.meta.get("warnings", ())]
    if "until" in draws.meta:
        summary.run["until"] = draws.meta["until"]
    if message := shortfall(draws):
        code = "timed_out" if draws.meta["timed_out"] else "output_limit"
        summary.warnings = [each for each in summary.warnings if each.code != code] + [Finding(code, None, message)]
    return summary
