"""The console, pipes, signals and wildcards on Windows, made to act as they do elsewhere."""

import ctypes
import errno
import io
import msvcrt
import os
import signal
import stat
import sys
from ctypes.wintypes import DWORD, HANDLE
from typing import Any, TextIO

from mhcli.errors import InputError, Place

assert sys.platform == "win32"

_VIRTUAL_TERMINAL = 4


class _Output(io.FileIO):
    def write(self, content: Any, /) -> int:
        try:
            return super().write(content)
        except OSError as error:
            # This is how Windows says that a pipe's reader has gone.
            if error.errno == errno.EINVAL and stat.S_ISFIFO(os.fstat(self.fileno()).st_mode):
                raise BrokenPipeError(errno.EPIPE, os.strerror(errno.EPIPE)) from None
            raise


def adapt_process() -> None:
    sys.stdout, sys.stderr = _adapted(sys.stdout), _adapted(sys.stderr)
    # No process can send SIGTERM here. Ctrl-Break is what one sends to ask another to stop.
    signal.signal(signal.SIGBREAK, lambda *_: signal.raise_signal(signal.SIGTERM))


def _adapted(stream: TextIO) -> TextIO:
    try:
        descriptor = stream.fileno()
        handle, mode, kernel = HANDLE(msvcrt.get_osfhandle(descriptor)), DWORD(), ctypes.windll.kernel32
    except (AttributeError, OSError, ValueError):
        return stream
    # Python gives a console Unicode already, but colours must be asked for.
    if kernel.GetConsoleMode(handle, ctypes.byref(mode)):
        if not kernel.SetConsoleMode(handle, mode.value | _VIRTUAL_TERMINAL):
            os.environ["NO_COLOR"] = "1"
        return stream
    # A file or a pipe would get the local code page, which lacks most letters, and other line ends than -o gives.
    stream.flush()
    encoding = stream.encoding if os.environ.get("PYTHONIOENCODING", "").partition(":")[0] else "utf-8"
    buffer = io.BufferedWriter(_Output(descriptor, "w", closefd=False))
    return io.TextIOWrapper(buffer, encoding, "backslashreplace", "\n", bool(stream.line_buffering))


def expand_wildcards(names: list[str]) -> list[str]:
    """Neither cmd nor PowerShell does. No name can hold * or ?, so nothing needs quoting; a bracket stays a bracket."""
    expanded = []
    for name in names:
        if not {"*", "?"} & set(os.path.splitdrive(name)[1]):
            expanded.append(name)
            continue
        from glob import glob

        if not (found := glob(name.replace("[", "[[]"))):
            raise InputError("no file has such a name", Place(name))
        expanded += sorted(found)
    return expanded
