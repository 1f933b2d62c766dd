"""`mhcli markov`: exact answers about a finite chain."""

import os
from collections.abc import Iterator
from typing import Annotated, Any

import numpy as np
import typer

from mhcli.cli.output import Format, FormatOption, emit, note, print_csv, print_json, print_table
from mhcli.errors import InputError
from mhcli.markov.chain import analyse, metropolis_hastings, n_step, simulate
from mhcli.markov.reading import Chain, Kind, read_chain, read_start, read_weights
from mhcli.tables.cells import is_plain_number
from mhcli.text import printable

_MATRICES = ("counts", "proposal", "transition", "n_step")
_VECTORS = ("mean_return_time", "target", "start", "distribution")
_SCALARS = (
    "irreducible",
    "period",
    "reversible",
    "balance_error",
    "spectral_gap",
    "acceptance",
    "steps",
    "mean",
    "seed",
)
_WIDEST_TABLE, _LONGEST_PATH = 30, 10**7


def markov(
    file: Annotated[str, typer.Argument(help="A transition matrix, counts or a sequence of states; - for stdin.")],
    steps: Annotated[int | None, typer.Option(min=0, max=10**18, help="Also give the n-step matrix.")] = None,
    start: Annotated[
        str | None, typer.Option(help="Where --steps and --simulate begin: a state, 'uniform' or weights.")
    ] = None,
    length: Annotated[
        int | None,
        typer.Option("--simulate", min=1, max=_LONGEST_PATH, metavar="N", help="Also give a path of N states."),
    ] = None,
    seed: Annotated[int | None, typer.Option(min=0, help="Makes the path repeatable.")] = None,
    target: Annotated[
        str | None,
        typer.Option(
            metavar="WEIGHTS", help="Take the chain as a proposal, and analyse its MH kernel for these weights."
        ),
    ] = None,
    kind: Annotated[Kind | None, typer.Option("--as", help="What the file holds, if not what it seems to.")] = None,
    column: Annotated[str | None, typer.Option(help="The column of a table that holds the sequence.")] = None,
    header: Annotated[bool | None, typer.Option(help="Whether a sequence starts with a header.")] = None,
    output_format: FormatOption = Format.TABLE,
) -> None:
    """Analyse a finite Markov chain: its stationary distribution, classes, period and detailed balance."""
    if start is not None and steps is None and length is None:
        raise InputError("--start needs --steps or --simulate", hint="Say how many steps the chain is to take.")
    if seed is not None and length is None:
        raise InputError("--seed has no effect without --simulate")
    notes: list[str] = []
    result = _answers(read_chain(file, notes, kind, column, header), steps, start, target, notes)
    if length is not None:
        result["seed"] = int.from_bytes(os.urandom(4)) if seed is None else seed
        initial = result.get("start", np.arange(len(result["states"])) == 0)
        result["path"] = [result["states"][k] for k in simulate(result["transition"], initial, length, result["seed"])]
    for text in notes:
        note(f"note: {text}")
    if output_format == Format.JSON:
        print_json(result)
    elif output_format == Format.CSV:
        print_csv(("quantity", "from", "to", "value"), _long_rows(result))
    else:
        _print_tables(result)


def _answers(
    chain: Chain, steps: int | None, start: str | None, target: str | None, notes: list[str]
) -> dict[str, Any]:
    states, transition = chain.states, chain.transition
    initial = None if start is None else read_start(start, states)
    result: dict[str, Any] = {"format": 1, "input": chain.kind.value, "states": states}
    if chain.counts is not None:
        result["counts"] = chain.counts
    if target is not None:
        weights = read_weights(target, states, "--target")
        transition, acceptance = metropolis_hastings(chain.transition, weights)
        result |= {"proposal": chain.transition, "target": weights, "acceptance": acceptance}
    analysis = analyse(transition)
    unique = len(analysis.stationary) == 1
    if not unique:
        notes.append(
            f"the chain has {len(analysis.stationary)} closed classes, each with its own stationary distribution"
        )
    result |= {
        "transition": transition,
        "stationary": analysis.stationary[0] if unique else None,
        "stationary_distributions": analysis.stationary,
        "mean_return_time": analysis.mean_return_time,
        "irreducible": analysis.irreducible,
        "period": analysis.period,
        "reversible": analysis.reversible,
        "balance_error": analysis.balance_error,
        "spectral_gap": analysis.spectral_gap,
        "classes": [
            {"states": [states[member] for member in group.members], "closed": group.closed, "period": group.period}
            for group in analysis.classes
        ],
    }
    if steps is not None:
        result |= {"steps": steps, "n_step": n_step(transition, steps)}
    if initial is not None:
        result["start"] = initial
    if initial is not None and steps is not None:
        result["distribution"] = initial @ result["n_step"]
        if all(is_plain_number(state) and np.isfinite(float(state)) for state in states):
            result["mean"] = float(result["distribution"] @ np.array(states, dtype=np.float64))
    return result


def _vectors(result: dict[str, Any]) -> dict[str, list[float]]:
    stationary = result["stationary_distributions"].tolist()
    names = ["stationary"] if len(stationary) == 1 else [f"stationary_{k + 1}" for k in range(len(stationary))]
    return dict(zip(names, stationary, strict=True)) | {key: result[key].tolist() for key in _VECTORS if key in result}


def _long_rows(result: dict[str, Any]) -> Iterator[tuple[object, ...]]:
    states = result["states"]
    for name in filter(result.__contains__, _MATRICES):
        for source, row in zip(states, result[name].tolist(), strict=True):
            yield from ((name, source, target, value) for target, value in zip(states, row, strict=True))
    for name, vector in _vectors(result).items():
        yield from ((name, "", state, value) for state, value in zip(states, vector, strict=True))
    for number, group in enumerate(result["classes"], start=1):
        yield from (("class", "", state, number) for state in group["states"])
    yield from ((name, "", "", result[name]) for name in _SCALARS if name in result)
    yield from (("path", step, state, "") for step, state in enumerate(result.get("path", ())))


def _print_tables(result: dict[str, Any]) -> None:
    states = result["states"]
    if len(states) > _WIDEST_TABLE:
        note(f"note: matrices of more than {_WIDEST_TABLE} states are printed only by --format json and csv")
    else:
        for name in filter(result.__contains__, _MATRICES):
            rows = ([state, *row] for state, row in zip(states, result[name].tolist(), strict=True))
            print_table([f"{result['steps']}-step" if name == "n_step" else name, *states], rows)
            emit("\n")
    vectors = _vectors(result)
    print_table(["state", *vectors], zip(states, *vectors.values(), strict=True))
    emit("\n")
    if not result["irreducible"]:
        classes = ([", ".join(group["states"]), group["closed"], group["period"]] for group in result["classes"])
        print_table(["class", "closed", "period"], classes)
        emit("\n")
    print_table(["property", "value"], ([name, result[name]] for name in _SCALARS if name in result))
    if "path" in result:
        emit(f"\npath\n{printable(' '.join(result['path']))}\n")
