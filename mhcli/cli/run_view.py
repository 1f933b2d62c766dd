"""What a run shows on standard error while it lasts."""

from __future__ import annotations

import os
import sys
import time
from typing import TYPE_CHECKING

from mhcli.cli.output import note
from mhcli.running.listener import Listener

if TYPE_CHECKING:
    from rich.progress import Progress

# A run that is over sooner than this does not pay for importing the bar.
BAR_AFTER_SECONDS = 0.5


class Remarks(Listener):
    """For a command that shows no progress."""

    def note(self, text: str) -> None:
        note(f"note: {text}")

    def warn(self, text: str) -> None:
        note(f"warning: {text}")


class RunView(Listener):
    def __init__(self, quiet: bool) -> None:
        self.quiet, self._started = quiet, time.monotonic()
        self._wants_bar = not quiet and sys.stderr.isatty() and os.environ.get("TERM") != "dumb"
        self._bar: Progress | None = None
        self._stage = ""

    def note(self, text: str) -> None:
        if not self.quiet:
            self._say(f"note: {text}")

    def warn(self, text: str) -> None:
        self._say(f"WARNING: {text}")

    def stopped(self, folder: str) -> None:
        self._say(f"The run so far is saved in {folder}. The same command with --resume goes on with it.")

    def _say(self, text: str) -> None:
        self.close()
        note(text)

    def progress(self, stage: str, done: int, total: int | None) -> None:
        if not self._wants_bar or time.monotonic() - self._started < BAR_AFTER_SECONDS:
            return
        if self._bar is None or stage != self._stage:
            self.close()
            self._bar, self._stage = _new_bar(), stage
            self._bar.add_task(stage, total=total, completed=done)
            self._bar.start()
        self._bar.update(self._bar.task_ids[0], total=total, completed=done, refresh=True)

    def close(self) -> None:
        if self._bar is not None:
            self._bar.stop()
            self._bar = None


def _new_bar() -> Progress:
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn, TimeRemainingColumn

    columns = (
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        "{task.completed:,.0f}",
        TimeElapsedColumn(),
        TimeRemainingColumn(),
    )
    return Progress(
        *columns,
        console=Console(stderr=True),
        transient=True,
        auto_refresh=False,
        redirect_stdout=False,
        redirect_stderr=False,
    )
