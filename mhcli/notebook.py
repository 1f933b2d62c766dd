"""What the Python functions tell their caller: notes to the log, warnings, and in a notebook a progress bar."""

import logging
import os
import sys
import time
import warnings
from typing import Any

from mhcli.layout import inline_html
from mhcli.running.listener import Listener

log = logging.getLogger("mhcli")
_BAR_AFTER_SECONDS, _BAR_EVERY_SECONDS = 0.5, 0.2
_PACKAGE = os.path.dirname(__file__) + os.sep


class Teller(Listener):
    def __init__(self) -> None:
        self._due = time.monotonic() + _BAR_AFTER_SECONDS
        self._bar: Any = None

    def note(self, text: str) -> None:
        log.info("%s", text)

    def warn(self, text: str) -> None:
        """At the caller's own line, however deep the cause lies."""
        frame, level = sys._getframe(), 1
        while frame.f_back and frame.f_code.co_filename.startswith(_PACKAGE):
            frame, level = frame.f_back, level + 1
        warnings.warn(text, stacklevel=level)

    def stopped(self, folder: str) -> None:
        log.warning("The run so far is saved in %s; resume=True goes on with it.", folder)

    def progress(self, stage: str, done: int, total: int | None) -> None:
        if time.monotonic() < self._due or not _is_notebook():
            return
        self._due = time.monotonic() + _BAR_EVERY_SECONDS
        share, count = (f' value="{done}" max="{total}"', f"{done:,} of {total:,}") if total else ("", f"{done:,}")
        markup = f"<progress{share}></progress> {inline_html(stage)}: {count}"
        self._show({"text/html": markup, "text/plain": f"{stage}: {count}"})

    def close(self) -> None:
        if self._bar is not None:
            self._show({"text/html": "", "text/plain": ""})
            self._bar = None

    def _show(self, content: dict[str, str]) -> None:
        """Plain HTML, which needs no widgets."""
        if self._bar is None:
            self._bar = sys.modules["IPython.display"].display(content, raw=True, display_id=True)
        else:
            self._bar.update(content, raw=True)


def _is_notebook() -> bool:
    """IPython in a terminal has no kernel."""
    ipython = sys.modules.get("IPython")
    return ipython is not None and "IPython.display" in sys.modules and hasattr(ipython.get_ipython(), "kernel")
