"""Stopping a process as its user would, and marks for what a system cannot do."""

import ctypes
import os
import signal
import subprocess
import sys
import tempfile

import pytest

WINDOWS = sys.platform == "win32"
WINE = WINDOWS and hasattr(ctypes.windll.ntdll, "wine_get_version")
# The exit status for each way to be stopped. On Windows, Ctrl-Break stands for SIGTERM.
STATUSES = {"interrupt": 130, "terminate": 143, "kill": 1 if WINDOWS else -9}

# A key press reaches all processes of one console, so the process has its own, and this visitor presses the key there.
_PRESS = """
import ctypes, signal, sys
kernel, (process, event) = ctypes.windll.kernel32, map(int, sys.argv[1:])
signal.signal(signal.SIGINT, signal.SIG_IGN), signal.signal(signal.SIGBREAK, signal.SIG_IGN)
sys.exit(bool(kernel.AttachConsole(process)) and not kernel.GenerateConsoleCtrlEvent(event, 0))
"""


def start(command, **options) -> subprocess.Popen:
    if WINDOWS:
        own = {"creationflags": subprocess.CREATE_NO_WINDOW}
    else:
        # A test run in the background ignores Ctrl-C, and would hand that on.
        own = {"preexec_fn": lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)}
    return subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, **(own | options))


def stop(process: subprocess.Popen, how: str) -> None:
    if how == "kill":
        process.kill()
    elif WINDOWS:
        event = signal.CTRL_C_EVENT if how == "interrupt" else signal.CTRL_BREAK_EVENT
        command = [sys.executable, "-S", "-c", _PRESS, str(process.pid), str(int(event))]
        failed = subprocess.run(command, creationflags=subprocess.DETACHED_PROCESS, capture_output=True).returncode
        if failed and how == "terminate":
            process.kill()
            pytest.skip("this console cannot send Ctrl-Break; Wine's cannot")
    else:
        process.send_signal(signal.SIGINT if how == "interrupt" else signal.SIGTERM)


def _can_link() -> bool:
    with tempfile.TemporaryDirectory() as folder:
        try:
            os.symlink("target", os.path.join(folder, "link"))
        except OSError:
            return False
        return os.path.islink(os.path.join(folder, "link"))


needs_links = pytest.mark.skipif(not _can_link(), reason="this user or system cannot make symbolic links")
needs_modes = pytest.mark.skipif(WINDOWS, reason="Windows has no permission bits")
windows_only = pytest.mark.skipif(not WINDOWS, reason="only Windows has these rules")
