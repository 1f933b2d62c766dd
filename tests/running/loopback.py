"""A Dask scheduler and workers on loopback, each a process that a test can kill or give a flaw."""

import os
import subprocess
import sys
from pathlib import Path

_SERVER = """
import asyncio, os, sys, threading, psutil
from distributed import Scheduler, Worker
{flaw}
async def serve():
    async with {server} as server:
        print(server.address, os.getpid(), flush=True)
        await server.finished()
# It ends with the tests, however they end.
threading.Thread(target=lambda: (psutil.Process({tests}).wait(), os._exit(0)), daemon=True).start()
asyncio.run(serve())
"""
_LOCAL = "host='127.0.0.1', port=0, dashboard=False, dashboard_address='127.0.0.1:0'"

NO_MHCLI = "sys.modules['mhcli'] = None"
NO_LLVMLITE = "sys.modules['llvmlite'] = None"
OTHER_MHCLI = "import mhcli.version; mhcli.version.VERSION = '0.0'"
OTHER_PYTHON = "import platform; platform.python_version_tuple = lambda: ('3', '99', '0')"
OTHER_DASK = "import distributed; distributed.__version__ = '1999.1.0'"


class Cluster:
    """Its scheduler cannot import mhcli."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._processes, self.pids, self.workers = folder, {}, {}, []
        self.address = self._start(f"Scheduler({_LOCAL})", NO_MHCLI)

    def _start(self, server: str, flaw: str) -> str:
        with (self._folder / "cluster.log").open("a") as log:
            command = [sys.executable, "-c", _SERVER.format(server=server, flaw=flaw, tests=os.getpid())]
            process = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=log, text=True)
        address, _, pid = process.stdout.readline().partition(" ")
        self._processes[address] = process
        assert address, (self._folder / "cluster.log").read_text()
        # On Windows, the process of a virtual environment only launches the real one.
        self.pids[address] = int(pid)
        return address

    def add_worker(self, flaw: str = "") -> str:
        """It has joined when this returns."""
        options = f"nthreads=1, memory_limit=0, local_directory={str(self._folder)!r}, {_LOCAL}"
        self.workers.append(self._start(f"Worker({self.address!r}, {options})", flaw))
        return self.workers[-1]

    def kill(self, *addresses: str) -> None:
        for address in addresses:
            with self._processes.pop(address) as process:
                process.kill()
        self.workers = [each for each in self.workers if each not in addresses]

    def close(self) -> None:
        self.kill(*self._processes)
