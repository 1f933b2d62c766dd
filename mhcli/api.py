"""What `mhcli run` and `mhcli diagnose` do, as functions."""

import logging
import os
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

from mhcli import guard
from mhcli.diagnostics.findings import DEFAULT_MAX_RHAT, DEFAULT_MIN_ESS
from mhcli.diagnostics.summary import Summary, summarise
from mhcli.draws import Draws, read_draws
from mhcli.draws.combine import in_segments
from mhcli.errors import InputError
from mhcli.running.listener import Listener

FileName: TypeAlias = str | os.PathLike[str]
_log = logging.getLogger("mhcli")


class _Logger(Listener):
    def note(self, text: str) -> None:
        _log.info("%s", text)

    def warn(self, text: str) -> None:
        warnings.warn(text, stacklevel=4)

    def stopped(self, folder: str) -> None:
        _log.warning("The run so far is saved in %s; resume=True goes on with it.", folder)


def run(
    spec: FileName | Mapping[str, Any],
    *,
    output: FileName | None = None,
    threads: int | None = None,
    resume: bool = False,
    scheduler: str | None = None,
    allow_code: bool = False,
    **keys: Any,
) -> Draws:
    """Sample a spec, given as a file or a mapping. `keys` replace its top-level keys, as in `seed=1`.

    The draws are also written to a file if `output`, or the spec, names one.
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
    with destination.locked():
        return run_job(job, destination, _Logger())


def diagnose(
    draws: Draws | FileName | Sequence[FileName],
    *,
    max_rhat: float = DEFAULT_MAX_RHAT,
    min_ess: float = DEFAULT_MIN_ESS,
    prob: float = 0.95,
    var: str | Sequence[str] = (),
    burn_in: int = 0,
    segments: int | None = None,
    axes: str | None = None,
) -> Summary:
    """Summarise and judge draws, or the files that hold them. The verdict is the summary's `converged`.

    `axes`, such as "draw,chain", names the leading axes of the plain NumPy arrays in a file.
    """
    if isinstance(draws, Draws) and axes is not None:
        raise InputError("axes is for files of plain NumPy arrays; Draws always have their chains first")
    if not isinstance(draws, Draws):
        draws = read_draws([draws] if isinstance(draws, str | os.PathLike) else draws, axes)
        for text in draws.notes:
            _log.info("%s", text)
    patterns = [var] if isinstance(var, str) else var
    draws = draws.after(burn_in) if segments is None else in_segments(draws.after(burn_in), segments)
    return summarise(draws, prob=prob, max_rhat=max_rhat, min_ess=min_ess, patterns=patterns)
