"""`mhcli report`."""

from typing import TYPE_CHECKING, Annotated

import typer

from mhcli import guard
from mhcli.cli import options
from mhcli.cli.output import note
from mhcli.errors import InputError

if TYPE_CHECKING:
    from mhcli.draws import Draws
    from mhcli.plots.report import Picture

_MOST_RESPONSES = 4


def report(
    files: options.FilesArgument,
    output: Annotated[
        str, typer.Option("--output", "-o", metavar="FILE", help="The page to write, or - for standard output.")
    ] = "report.html",
    max_rhat: options.MaxRhatOption = 1.01,
    min_ess: options.MinEssOption = 400,
    prob: options.ProbOption = 0.95,
    var: options.VarOption = None,
    burn_in: options.BurnInOption = 0,
    axes: options.AxesOption = None,
    seed: Annotated[int, typer.Option(min=0, help="Seeds the replicates that the data is plotted against.")] = 0,
    allow_code: options.AllowCodeOption = False,
) -> None:
    """Write one self-contained HTML page: the verdict, the table, plots, blocks and the spec."""
    from mhcli.diagnostics.display import headline
    from mhcli.diagnostics.summary import summarise
    from mhcli.plots import noting_boxes
    from mhcli.plots.report import report_html

    guard.writing(output, "the report")
    draws = options.load_draws(files, burn_in, axes)
    summary = summarise(draws, prob=prob, max_rhat=max_rhat, min_ess=min_ess, patterns=var or ())
    with noting_boxes(lambda text: note(f"note: {text}")):
        pictures = _predictive_pictures(draws, files[0], seed, allow_code)
        page = report_html(draws, summary, options.run_title(files), pictures=pictures, first_draw=burn_in)
    options.write_output(output, page.encode())
    note(headline(summary))


def _predictive_pictures(draws: "Draws", origin: str, seed: int, allow_code: bool) -> list["Picture"]:
    """The rest of the page does not need the model, so a failure here is only a note."""
    if "spec" not in draws.meta or not any(key.startswith("_data/") for key in draws.extras):
        return []
    from mhcli.plots.predictive import predictive_picture
    from mhcli.prediction.predictive import replicates
    from mhcli.running import model_of

    try:
        pairs, notes = replicates(model_of(draws, origin, allow_code), draws, origin, seed)
    except InputError as error:
        note(f"note: the report has no predictive plot: {error}")
        return []
    pictures = [predictive_picture(name, *pair) for name, pair in list(pairs.items())[:_MOST_RESPONSES]]
    return [picture._replace(caption=" ".join([picture.caption, *notes])) for picture in pictures]
