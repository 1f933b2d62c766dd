"""`mhcli run`."""

import sys
from typing import Annotated

import typer

from mhcli.cli import spec_options as options
from mhcli.cli.output import Format, FormatOption, note


def run(
    spec: options.SpecArgument,
    output: Annotated[str | None, typer.Option("--output", "-o")] = None,
    overrides: options.SetOption = None,
    data: options.DataOption = None,
    seed: Annotated[str | None, typer.Option()] = None,
    chains: Annotated[str | None, typer.Option()] = None,
    draws: Annotated[str | None, typer.Option()] = None,
    burn_in: Annotated[str | None, typer.Option()] = None,
    thin: Annotated[str | None, typer.Option()] = None,
    threads: Annotated[int | None, typer.Option(min=1)] = None,
    strict: Annotated[bool, typer.Option("--strict")] = False,
    no_summary: Annotated[bool, typer.Option("--no-summary")] = False,
    allow_code: options.AllowCodeOption = False,
    quiet: Annotated[bool, typer.Option("--quiet", "-q")] = False,
    format: FormatOption = Format.TABLE,
) -> None:
    """Sample the target of a spec."""
    from mhcli.draws import Draws, write_draws
    from mhcli.sampling.engine import LocalEngine
    from mhcli.sampling.sampler import Sampler
    from mhcli.spec import load_spec

    values = {"output": output, "seed": seed, "chains": chains, "draws": draws, "burn_in": burn_in, "thin": thin}
    sampler = Sampler(loaded := load_spec(spec, overrides or (), values, data or ()), allow_code)
    for text in sampler.model.warnings + ([] if quiet else loaded.notes + sampler.model.notes):
        note(f"note: {text}")
    engine, state = LocalEngine(threads), sampler.start()
    try:
        while sampler.is_burning(state):
            sampler.burn(engine, state)
        arrays = iter(sampler.sample(engine, state, loaded.spec.draws * loaded.spec.thin))
    finally:
        engine.close()
    result = Draws(
        {each.name: next(arrays).astype("int64" if each.whole else "float64", copy=False) for each in sampler.variables},
        {each.name: next(arrays) for each in sampler.stats(state)},
        {each.name: each.labels for each in sampler.variables if each.labels},
        sampler.blocks(state),
        sampler.meta(state),
        {f"_data/{name}": array for name, array in sampler.model.used_data.items()},
    )
    write_draws(result, path := loaded.spec.output)
    if not no_summary:
        from mhcli.analysis.summary import summarise, write_summary_csv
        from mhcli.cli.summary_view import print_summary

        summary = summarise(result)
        if path != "-":
            write_summary_csv(summary, path.rpartition(".")[0] + ".summary.csv")
        print_summary(summary, format, sys.stderr if path == "-" else None)
        if strict and not summary.converged:
            raise typer.Exit(1)
