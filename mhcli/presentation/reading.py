"""Reading files of draws for a command: their notes passed on, their inputs guarded, and a short name for each run."""

from collections.abc import Callable, Sequence

from mhcli import guard
from mhcli.draws import Draws
from mhcli.draws.read import read_draws, read_runs
from mhcli.text import distinct_titles


def one_run(files: Sequence[str], axes: str | None, note: Callable[[str], None]) -> Draws:
    draws = read_draws(files, axes)
    _guard_inputs(draws, files[0])
    for text in draws.notes:
        note(text)
    return draws


def named_runs(files: Sequence[str], axes: str | None, note: Callable[[str], None]) -> dict[str, Draws]:
    """Files whose specs differ are different runs."""
    read = read_runs(files, axes)
    for origins, draws in read:
        _guard_inputs(draws, origins[0])
    for text in dict.fromkeys(text for _, draws in read for text in draws.notes):
        note(text)
    return dict(zip(distinct_titles([origins for origins, _ in read]), (draws for _, draws in read), strict=True))


def _guard_inputs(draws: Draws, origin: str) -> None:
    if guard.has_outputs() and "spec" in draws.meta:
        from mhcli.spec.loaded import files_named

        guard.named_by_run(files_named(draws.meta["spec"]), origin)
