"""`mhcli run`."""

import sys
from contextlib import closing
from typing import TYPE_CHECKING, Annotated

import typer

from mhcli.cli import options
from mhcli.cli.output import Format, FormatOption, note
from mhcli.errors import InputError

if TYPE_CHECKING:
    from mhcli.draws import Draws
    from mhcli.running.listener import Listener

# The spec's own rules judge these, so they are taken as text: 1e5 is a count too.
Count = str | None


def run(
    spec: options.SpecArgument,
    output: Annotated[
        str | None,
        typer.Option(
            "--output", "-o", metavar="FILE", help="A .npz, .csv or .nc file, or - for CSV on standard output."
        ),
    ] = None,
    overrides: options.SetOption = None,
    data: options.DataOption = None,
    seed: Annotated[Count, typer.Option(metavar="N", help="Makes the run repeatable.")] = None,
    chains: Annotated[Count, typer.Option(metavar="N", help="How many chains.")] = None,
    draws: Annotated[Count, typer.Option(metavar="N", help="Draws kept per chain.")] = None,
    burn_in: Annotated[Count, typer.Option(metavar="N|auto", help="Iterations dropped first.")] = None,
    thin: Annotated[Count, typer.Option(metavar="N", help="Keep every n-th iteration.")] = None,
    threads: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="Threads to sample on; by default, one a core.")
    ] = None,
    resume: Annotated[
        bool, typer.Option("--resume", help="Go on with the run at the output, or start it if there is none.")
    ] = False,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Sample on a Dask cluster; 'local' starts one.")
    ] = None,
    strict: Annotated[
        bool, typer.Option("--strict", help="Exit 1 unless the draws have converged and met 'until'.")
    ] = False,
    no_summary: Annotated[bool, typer.Option("--no-summary", help="Neither print nor write a summary.")] = False,
    var: Annotated[
        list[str] | None,
        typer.Option("--var", metavar="PATTERN", help="Show only these in the table; all are judged. Repeatable."),
    ] = None,
    all_rows: options.AllOption = False,
    allow_code: options.AllowCodeOption = False,
    quiet: Annotated[bool, typer.Option("--quiet", "-q", help="Show no progress, notes or plan.")] = False,
    format: FormatOption = Format.TABLE,
) -> None:
    """Sample the target of a spec, write the draws, and print their summary."""
    if (var or all_rows) and no_summary:
        raise InputError(f"{'--var' if var else '--all'} has no effect with --no-summary")
    if var and format is not Format.TABLE:
        raise InputError(f"--var is for the table, and {format} has every row", hint="'mhcli diagnose --var' selects.")
    from mhcli.cli.run_view import RunView
    from mhcli.running.job import Job, destination_of, run_job
    from mhcli.spec import load_spec

    flags = {"output": output, "seed": seed, "chains": chains, "draws": draws, "burn_in": burn_in, "thin": thin}
    loaded = load_spec(spec, overrides or (), flags, data or ())
    job = Job(loaded, loaded.spec.output, threads, resume, scheduler, allow_code, var or ())
    destination = destination_of(job, is_read=strict or not no_summary)
    with destination.locked():
        with closing(view := RunView(quiet)):
            result = run_job(job, destination, view)
        if not quiet:
            _tell(result, view, loaded.spec.seed is None, no_summary)
        if not quiet and job.output != "-":
            note(f"wrote {job.output}")
        if no_summary and not strict:
            return
        from mhcli.diagnostics.summary import summarise

        summary = summarise(result)
        if destination.summary_path and not no_summary:
            destination.write_summary(summary.to_csv())
    from mhcli.cli.summary_view import print_summary
    from mhcli.diagnostics.views import verdict_text
    from mhcli.draws import list_elements

    if not no_summary:
        shown = summary.narrowed(list_elements(result, var)) if var else summary
        print_summary(shown, format, sys.stderr if job.output == "-" else None, all_rows=all_rows)
    elif not summary.converged:
        note(verdict_text(summary).rstrip())
    if strict and not (summary.converged and result.meta.get("until", {"met": True})["met"]):
        raise typer.Exit(1)


def _tell(draws: "Draws", view: "Listener", is_seed_drawn: bool, no_summary: bool) -> None:
    meta = draws.meta
    if is_seed_drawn:
        view.note(f"The seed was {meta['seed']}.")
    if plan := meta.get("plan"):
        note(f"# auto chose this plan, in a burn-in of {meta['burn_in']:,} iterations. A spec can hold it as it is.")
        note(plan)
    if not no_summary:
        return
    # Otherwise the summary says these.
    if rates := meta.get("swap_rates"):
        view.note(f"Swap rates between neighbouring temperatures: {', '.join(f'{rate:.2f}' for rate in rates)}.")
    for block in draws.blocks:
        if block.get("untuned"):
            view.note(f"The block '{block['update']}' could not be tuned, because burn_in is 0.")
        for key, what in (("nan_proposals", "proposals whose density was NaN"), ("divergences", "divergences")):
            if count := block.get(key):
                view.note(f"The block '{block['update']}' had {count:,} {what}.")
