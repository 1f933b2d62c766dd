"""`mhcli plot`."""

import math
import re
from enum import StrEnum
from typing import TYPE_CHECKING, Annotated

import typer

from mhcli.cli import options
from mhcli.cli.known import known_of
from mhcli.cli.output import note
from mhcli.errors import InputError, Place

if TYPE_CHECKING:
    from mhcli.draws import Draws, Element
    from mhcli.model.model import Model


class Kind(StrEnum):
    TRACE = "trace"
    DENSITY = "density"
    RANK = "rank"
    ACF = "acf"
    RUNNING_MEAN = "running-mean"
    PAIRS = "pairs"
    FOREST = "forest"
    EVOLUTION = "evolution"
    IMAGE = "image"


# The plots that each option is for.
_FOR = {
    "--prob": (Kind.DENSITY, Kind.FOREST),
    "--exact": (Kind.DENSITY, Kind.EVOLUTION, Kind.RUNNING_MEAN),
    "--prior": (Kind.DENSITY,),
    "--bandwidth": (Kind.DENSITY, Kind.EVOLUTION),
    "--log-x": (Kind.RUNNING_MEAN,),
    "--at": (Kind.EVOLUTION,),
    "--mark": (Kind.DENSITY,),
}
_MOST_ITERATIONS, _FEW_CHAINS = 24, 100


def plot(
    kind: Annotated[Kind, typer.Argument(metavar="KIND", help="What to draw.")],
    files: options.FilesArgument,
    output: Annotated[
        str | None,
        typer.Option(
            "--output", "-o", metavar="FILE", help="A .png, .svg or .pdf file, or - for PNG. By default KIND.png."
        ),
    ] = None,
    var: options.VarOption = None,
    burn_in: options.BurnInOption = 0,
    axes: options.AxesOption = None,
    chain: Annotated[
        list[int] | None, typer.Option(min=0, metavar="K", help="Only this chain, counted from 0. Repeatable.")
    ] = None,
    first: Annotated[int | None, typer.Option(min=1, metavar="N", help="Only each chain's first N draws.")] = None,
    prob: Annotated[
        float | None, typer.Option(help="The probability of the intervals in density and forest; by default 0.95.")
    ] = None,
    exact: Annotated[
        bool, typer.Option("--exact", help="For a small target: the exact marginals, or in running-mean the mean.")
    ] = False,
    prior: Annotated[bool, typer.Option("--prior", help="Draw the prior over density.")] = False,
    bandwidth: Annotated[
        float | None, typer.Option(metavar="H", help="The sd of the kernel in density and evolution.")
    ] = None,
    log_x: Annotated[bool, typer.Option("--log-x", help="A log axis for running-mean, to show the start.")] = False,
    at: Annotated[str | None, typer.Option(metavar="1,5,25", help="The iterations that evolution shows.")] = None,
    mark: Annotated[
        list[float] | None, typer.Option(metavar="X", help="A line at this value in density. Repeatable.")
    ] = None,
    spec: Annotated[
        str | None, typer.Option("--spec", metavar="SPEC", help="For --exact and --prior, if not the file's own.")
    ] = None,
    allow_code: options.AllowCodeOption = False,
) -> None:
    """Plot draws from any sampler. Runs whose specs differ are drawn apart."""
    output = output or f"{kind}.png"
    format = options.plot_format(output)
    values = (prob, exact or None, prior or None, bandwidth, log_x or None, at, mark or None)
    for (flag, kinds), value in zip(_FOR.items(), values, strict=True):
        if value is not None and kind not in kinds:
            raise InputError(f"{flag} is not for {kind}, only for {', '.join(kinds)}")
    if not (exact or prior) and (spec is not None or allow_code):
        raise InputError(f"{'--allow-code' if spec is None else '--spec'} has no effect without --exact or --prior")
    if bandwidth is not None and not 0 < bandwidth < 1e290:
        raise InputError(f"--bandwidth must be a positive number, not {bandwidth:g}")
    if not all(abs(each) < 1e290 for each in mark or ()):
        raise InputError("--mark must be a finite number")

    from mhcli.draws.read import read_runs
    from mhcli.plots import Run, Settings, noting_boxes, plot_image

    settings = Settings(
        0.95 if prob is None else prob, bandwidth, log_x, () if at is None else _iterations(at), mark or ()
    )
    read = read_runs(files, axes)
    for origins, draws in read:
        options.guard_inputs(draws, origins[0])
    for text in dict.fromkeys(text for _, draws in read for text in draws.notes):
        note(f"note: {text}")
    whole = dict(
        zip(
            options.distinct_titles([origins for origins, _ in read]),
            (draws.after(burn_in) for _, draws in read),
            strict=True,
        )
    )
    runs, chains = [], sorted(set(chain or ()))
    for name, elements in _elements(kind, whole, var or []).items():
        draws, known = _chosen(whole[name], name, chains, first), {}
        if exact or prior:
            model = _model(draws, name, spec, allow_code)
            known = known_of(model, [element.name for element in elements], exact, prior, Place(spec or name))
        if kind == Kind.RUNNING_MEAN and exact and all(each.mean is None for each in known.values()):
            raise InputError("--exact: none of the variables has a finite mean", Place(spec or name))
        if at is not None and draws.chains < _FEW_CHAINS:
            note(f"note: each curve of {name} rests on one draw a chain, so run hundreds of chains for a smooth one")
        runs.append(Run(draws, elements, name, known, burn_in, chains))
    with noting_boxes(note):
        options.write_output(output, plot_image(kind, runs, format, settings))
    for run in runs:
        options.convergence_warnings(whole[run.name], run.name)


def _iterations(text: str) -> list[int]:
    if not re.fullmatch(r"\s*[0-9]{1,18}\s*(,\s*[0-9]{1,18}\s*)*", text):
        raise InputError("--at takes iterations with commas between them, as in 1,5,25")
    if len(iterations := sorted(set(map(int, text.split(","))))) > _MOST_ITERATIONS:
        raise InputError(f"--at takes at most {_MOST_ITERATIONS} iterations")
    return iterations


def _elements(kind: Kind, runs: "dict[str, Draws]", patterns: list[str]) -> "dict[str, list[Element]]":
    """Of each run that has some. A pattern must match in at least one."""
    from mhcli.draws import Draws, list_elements
    from mhcli.plots import most_elements

    found = {name: list_elements(draws) for name, draws in runs.items()}
    if patterns:
        wanted: set[str] = set()
        for name, draws in runs.items():
            others = {key: array for each in runs.values() for key, array in each.variables.items()}
            labels = {
                key: axes for each in runs.values() for key, axes in each.labels.items() if key not in draws.variables
            }
            every = Draws(others | dict(draws.variables), labels=labels | draws.labels)
            wanted |= {element.name for element in list_elements(every, patterns)}
            found[name] = [element for element in found[name] if element.name in wanted]
    if kind == Kind.IMAGE:
        found = {name: _matrix(runs[name], own, name) for name, own in found.items() if own}
    names = list(dict.fromkeys(element.name for own in found.values() for element in own))
    if len(names) > (most := most_elements(kind, len(runs))):
        note(f"note: showing the first {most} of {len(names):,} variables; choose others with --var")
    shown = set(names[:most])
    found = {name: [element for element in own if element.name in shown] for name, own in found.items()}
    for name in [name for name in runs if not found.get(name)]:
        note(f"note: {name} has none of the variables that are shown")
    return {name: own for name, own in found.items() if own}


def _matrix(draws: "Draws", elements: "list[Element]", origin: str) -> "list[Element]":
    """The first element of the first matrix, which stands for all of it."""
    matrices = [name for name in dict.fromkeys(each.variable for each in elements) if draws.variables[name].ndim == 4]
    if not matrices:
        hint = "Name one with --var. A run stores one whose name starts with _ only if 'keep' lists it."
        raise InputError("image needs a matrix variable", Place(origin), hint)
    own = [element for element in elements if element.variable == matrices[0]]
    if len(own) < math.prod(draws.variables[matrices[0]].shape[2:]):
        raise InputError(f"image shows a whole matrix: give --var {matrices[0]}")
    if matrices[1:]:
        note(f"note: showing {matrices[0]}, the first of {len(matrices)} matrices; choose another with --var")
    return own[:1]


def _chosen(draws: "Draws", origin: str, chains: list[int], first: int | None) -> "Draws":
    if chains and chains[-1] >= draws.chains:
        raise InputError(f"there is no chain {chains[-1]}: they count from 0 to {draws.chains - 1}", Place(origin))
    if first is not None and first > draws.draws:
        note(f"note: {origin} has only {draws.draws:,} draws a chain")
    return draws.sliced(slice(first), chains or slice(None))


def _model(draws: "Draws", origin: str, spec: str | None, allow_code: bool) -> "Model":
    from mhcli.model.model import Model
    from mhcli.running import model_of
    from mhcli.spec import load_spec

    if spec is None and "spec" not in draws.meta:
        raise InputError("these draws do not say which model they came from", Place(origin), "Name it with --spec.")
    return model_of(draws, origin, allow_code) if spec is None else Model(load_spec(spec), allow_code)
