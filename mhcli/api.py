"""What the commands do, as functions."""

import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from mhcli import guard
from mhcli.diagnostics.findings import DEFAULT_MAX_RHAT, DEFAULT_MIN_ESS
from mhcli.diagnostics.summary import Summary, summarise, unconverged
from mhcli.draws import Draws, atomic_write
from mhcli.draws.axes import from_plain_arrays, parse_axes
from mhcli.draws.combine import checked, in_segments
from mhcli.errors import InputError
from mhcli.notebook import Teller
from mhcli.presentation.reading import named_runs, one_run
from mhcli.text import run_title

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from mhcli.comparison.result import Comparison
    from mhcli.prediction.job import Predictions

FileName: TypeAlias = str | os.PathLike[str]
Source: TypeAlias = Draws | FileName | Sequence[FileName] | Mapping[str, Any]
Patterns: TypeAlias = str | Sequence[str]
_UNNAMED = "the run"


def run(
    spec: FileName | Mapping[str, Any],
    *,
    output: FileName | None = None,
    threads: int | None = None,
    resume: bool = False,
    scheduler: str | None = None,
    allow_code: bool = False,
    judge: bool = True,
    **keys: Any,
) -> Draws:
    """Sample a spec, given as a file or a mapping. `keys` replace its top-level keys, as in `seed=1`.

    The draws are also written to a file if `output`, or the spec, names one. Unless `judge` is false, draws that have
    not converged give a warning.
    """
    from mhcli.running.job import Job, destination_of, run_job
    from mhcli.spec import load_spec

    if threads is not None and (not isinstance(threads, int) or threads < 1):
        raise InputError(f"threads must be an integer of at least 1, not {threads!r}")
    with guard.command():
        loaded = load_spec(spec if isinstance(spec, Mapping) else os.fspath(spec), keys=keys, values={"output": output})
        path = loaded.spec.output if "output" in loaded.spec.model_fields_set else None
        job = Job(loaded, path, threads, resume, scheduler, allow_code)
        destination = destination_of(job)
    with destination.locked(), closing(Teller()) as teller:
        draws = run_job(job, destination, teller)
    if judge:
        _warn_unless_converged(summarise(draws), _UNNAMED)
    return draws


def load(
    source: Source, *, axes: str | None = None, functions: Mapping[str, Callable[..., Any]] | None = None
) -> Draws:
    """Draws from the files of any sampler, or from a mapping of arrays.

    `axes`, such as "draw,chain", names the leading axes of plain arrays. `functions` gives a run its callables again.
    """
    if isinstance(source, Draws):
        if axes is not None:
            raise InputError("axes is for files of plain NumPy arrays; Draws always have their chains first")
        draws = source
    elif isinstance(source, Mapping):
        draws = _from_arrays(source, axes)
    else:
        draws = one_run(_files(source), axes, Teller().note)
    if functions:
        from mhcli.running.restore import with_functions

        return with_functions(draws, functions)
    return draws


def diagnose(
    draws: Source,
    *,
    max_rhat: float = DEFAULT_MAX_RHAT,
    min_ess: float = DEFAULT_MIN_ESS,
    prob: float = 0.95,
    var: Patterns = (),
    burn_in: int = 0,
    segments: int | None = None,
    axes: str | None = None,
) -> Summary:
    """Summarise and judge whatever `load` takes. The verdict is the summary's `converged`."""
    kept = load(draws, axes=axes).after(burn_in)
    kept = kept if segments is None else in_segments(kept, segments)
    return summarise(kept, prob=prob, max_rhat=max_rhat, min_ess=min_ess, patterns=_listed(var))


def derive(draws: Source, definitions: str | Sequence[str], *, allow_code: bool = False) -> Draws:
    """The draws, with variables that are defined from them, as in "gap = a - b", beside their own."""
    from mhcli.derivation import derive as derivation

    source = load(draws)
    derived = derivation.derive(source, definitions, origin=_title(draws), allow_code=allow_code)
    _pass_on(derived.notes, ())
    _warn_unless_converged(summarise(source), _title(draws))
    return derived


def predict(
    source: Draws | FileName | Mapping[str, Any],
    data: Any = None,
    *,
    prior: bool = False,
    population: bool = False,
    var: Patterns = (),
    prob: float = 0.95,
    seed: int | None = None,
    burn_in: int = 0,
    thin: int = 1,
    draws: int | None = None,
    allow_code: bool = False,
) -> "Predictions":
    """The predictive distribution of a run, or with `prior` of a spec. `data` is a path, arrays or a data frame."""
    from mhcli.prediction import job

    found = job.predict(
        source,
        data=data,
        prior=prior,
        population=population,
        var=var,
        prob=prob,
        seed=seed,
        burn_in=burn_in,
        thin=thin,
        draws=draws,
        allow_code=allow_code,
    )
    _pass_on(found.notes, found.warnings)
    return found


def compare(
    runs: Mapping[str, Draws | FileName] | Sequence[Draws | FileName],
    *,
    kfold: int | None = None,
    group: str | None = None,
    evidence: bool = True,
    seed: int = 0,
    burn_in: int = 0,
    thin: int = 1,
    allow_code: bool = False,
) -> "Comparison":
    """Rank fits of the same observations. A mapping gives them their names."""
    from mhcli.comparison import comparison

    if not isinstance(runs, Mapping | list | tuple):
        raise InputError("compare takes a list of runs, or a mapping from names to runs")
    named = {name: load(each) for name, each in _named(runs).items()}
    with closing(Teller()) as teller:
        found = comparison.compare(
            named,
            teller,
            kfold=kfold,
            group=group,
            evidence=evidence,
            seed=seed,
            burn_in=burn_in,
            thin=thin,
            allow_code=allow_code,
        )
    _pass_on(found.notes, found.warnings)
    return found


def plot(
    kind: str,
    draws: Source | Sequence[Draws],
    *,
    output: FileName | None = None,
    axes: str | None = None,
    **options: Any,
) -> "Figure":
    """A matplotlib figure, which is also written if `output` names a file. The options are those of `mhcli plot`.

    A list of `Draws`, or a mapping from names to them, gives several runs.
    """
    from mhcli.plots import image_bytes, noting_boxes
    from mhcli.presentation.plotting import figure_of
    from mhcli.presentation.request import Request, plot_format

    request, teller = Request.of(kind, options), Teller()
    with guard.command():
        format = None if output is None else plot_format(os.fspath(output))
        members = draws.values() if isinstance(draws, Mapping) else draws if isinstance(draws, list | tuple) else ()
        if any(isinstance(each, Draws) for each in members):
            runs = {name: load(each, axes=axes) for name, each in _named(draws).items()}
        elif isinstance(draws, Draws | Mapping):
            runs = {_UNNAMED: load(draws, axes=axes)}
        else:
            runs = named_runs(_files(draws), axes, teller.note)
        figure = figure_of(request, runs, teller)
    if output is not None and format is not None:
        with noting_boxes(teller.warn), atomic_write(os.fspath(output)) as file:
            file.write(image_bytes(figure, format))
    return figure


def report(
    draws: Source,
    output: FileName = "report.html",
    *,
    title: str | None = None,
    max_rhat: float = DEFAULT_MAX_RHAT,
    min_ess: float = DEFAULT_MIN_ESS,
    prob: float = 0.95,
    var: Patterns = (),
    burn_in: int = 0,
    axes: str | None = None,
    seed: int = 0,
    allow_code: bool = False,
) -> Path:
    """Write one self-contained HTML page, and give its path."""
    from mhcli.presentation.report import report_html

    with guard.command():
        guard.writing(output, "the report")
        kept = load(draws, axes=axes).after(burn_in)
        summary = diagnose(kept, max_rhat=max_rhat, min_ess=min_ess, prob=prob, var=var)
        heading = title or (Path(output).stem if isinstance(draws, Draws | Mapping) else _title(draws))
        page = report_html(kept, summary, heading, Teller().note, first_draw=burn_in, seed=seed, allow_code=allow_code)
    with atomic_write(os.fspath(output)) as file:
        file.write(page.encode())
    _warn_unless_converged(summary, _title(draws))
    return Path(output)


def _from_arrays(arrays: Mapping[str, Any], axes: str | None) -> Draws:
    variables, origin = {}, "the mapping"
    for name, values in arrays.items():
        try:
            array = np.asarray(values)
        except (ValueError, TypeError):
            array = np.asarray(None)
        if array.dtype.kind not in "biuf" or not array.ndim:
            raise InputError(f"'{name}' should be an array of real numbers, of shape (chain, draw, ...)")
        variables[str(name)] = array
    if axes is None and len({array.ndim > 1 for array in variables.values()}) > 1:
        hint = "If they hold one chain, give axes='draw'."
        raise InputError("some of these arrays have one axis, so they cannot all be (chain, draw, ...)", hint=hint)
    draws = checked(from_plain_arrays(Draws(variables), None if axes is None else parse_axes(axes), origin), origin)
    _pass_on(draws.notes, ())
    return draws


def _files(source: Any) -> list[str]:
    files = [source] if isinstance(source, str | os.PathLike) else source
    if not isinstance(files, Sequence) or not all(isinstance(each, str | os.PathLike) for each in files):
        hint = "Give a data frame's columns as dict(frame), and one array as {name: array}."
        raise InputError(f"draws are Draws, paths or a mapping of arrays, not {type(source).__name__}", hint=hint)
    return [os.fspath(each) for each in files]


def _title(source: Any) -> str:
    return _UNNAMED if isinstance(source, Draws | Mapping) else run_title(_files(source))


def _named(runs: Any) -> dict[str, Any]:
    if isinstance(runs, Mapping):
        return {str(name): each for name, each in runs.items()}
    names = [f"run {k}" if isinstance(each, Draws) else _files(each)[0] for k, each in enumerate(runs)]
    if len(set(names)) < len(names):
        raise InputError("a file is named twice")
    return dict(zip(names, runs, strict=True))


def _listed(patterns: Patterns) -> Sequence[str]:
    return [patterns] if isinstance(patterns, str) else patterns


def _warn_unless_converged(summary: Summary, origin: str) -> None:
    if text := unconverged(summary, origin):
        Teller().warn(text)


def _pass_on(notes: Sequence[str], warnings: Sequence[str]) -> None:
    teller = Teller()
    for text in notes:
        teller.note(text)
    for text in warnings:
        teller.warn(text)
