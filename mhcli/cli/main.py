"""The `mhcli` command. A command's module is imported only when that command is used."""

import atexit
import gc
import os
import signal
import sys
from collections.abc import Sequence
from contextlib import suppress
from importlib import import_module
from typing import Annotated, Any, NamedTuple, NoReturn

import typer
from typer.core import TyperCommand, TyperGroup

from mhcli import guard, system
from mhcli.cli.output import emit, note
from mhcli.errors import MhcliError, RunError
from mhcli.version import VERSION


class Command(NamedTuple):
    target: str
    help: str


COMMANDS = {
    "run": Command("mhcli.cli.run:run", "Sample the target of a spec."),
    "diagnose": Command("mhcli.cli.diagnose:diagnose", "Summarise draws, and fail unless they have converged."),
    "check": Command("mhcli.cli.check:check", "Validate a spec without sampling."),
    "report": Command("mhcli.cli.report:report", "Write one self-contained HTML page about draws."),
    "plot": Command("mhcli.cli.plot:plot", "Plot draws to PNG, SVG or PDF."),
    "export": Command("mhcli.cli.export:export", "Convert draws to CSV, .npz or NetCDF."),
    "derive": Command("mhcli.cli.derive:derive", "Summarise new quantities that are computed from draws."),
    "exact": Command("mhcli.cli.exact:exact", "Find exact answers by enumeration or quadrature."),
    "mode": Command("mhcli.cli.mode:mode", "Find the mode (MAP estimate), with standard errors."),
    "evidence": Command("mhcli.cli.evidence:evidence", "Estimate the log marginal likelihood from draws."),
    "predict": Command("mhcli.cli.predict:predict", "Draw from the posterior or prior predictive."),
    "compare": Command("mhcli.cli.compare:compare", "Compare models by LOO, K-fold cross-validation or Bayes factors."),
    "verify": Command("mhcli.cli.verify:verify", "Test that a sampler leaves its target invariant."),
    "markov": Command("mhcli.cli.markov:markov", "Analyse a finite Markov chain."),
    "init": Command("mhcli.cli.init:init", "Write a spec from a formula, or from a BUGS or JAGS model."),
    "kernels": Command("mhcli.cli.kernels:kernels", "List the kernels and their options."),
    "schema": Command("mhcli.cli.schema:schema", "Print the JSON Schema of a spec."),
}


class Terminated(KeyboardInterrupt):
    """SIGTERM. Whatever cleans up after Ctrl-C handles this too."""


class _Subcommand(TyperCommand):
    def invoke(self, ctx: Any) -> Any:
        # Only lists of files: the * of an option, as in --var, is for the command itself.
        for parameter in self.params:
            if parameter.nargs == -1 and (names := ctx.params.get(parameter.name)):
                ctx.params[parameter.name] = system.expand_wildcards(list(names))
        return super().invoke(ctx)


class _LazyGroup(TyperGroup):
    """Holds a placeholder for each command, enough for `--help`, until one is chosen."""

    def __init__(self, **settings: Any) -> None:
        super().__init__(**settings)
        for name, command in COMMANDS.items():
            self.add_command(TyperCommand(name, help=command.help, short_help=command.help))

    def resolve_command(self, ctx: Any, args: list[str]) -> Any:
        if args and args[0] in COMMANDS:
            module, function = COMMANDS[args[0]].target.split(":")
            single = typer.Typer(add_completion=False, rich_markup_mode=None)
            single.command(args[0], cls=_Subcommand)(getattr(import_module(module), function))
            self.add_command(typer.main.get_command(single))
        return super().resolve_command(ctx, args)

    def invoke(self, ctx: Any) -> Any:
        # Typer would give these two statuses of its own, and its 1 means "not converged" here.
        try:
            return super().invoke(ctx)
        except BrokenPipeError:
            raise typer.Exit(0) from None
        except Terminated:
            raise typer.Exit(143) from None


app = typer.Typer(
    cls=_LazyGroup,
    no_args_is_help=True,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _print_version(wanted: bool) -> None:
    if wanted:
        emit(f"mhcli {VERSION}\n")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version and exit.")
    ] = False,
) -> None:
    """Metropolis-Hastings sampling from a YAML spec, and a convergence gate for any sampler."""


def execute(arguments: Sequence[str]) -> int:
    """Run one command line in this process, and return its exit status."""
    try:
        with guard.command():
            typer.main.get_command(app).main(list(arguments), prog_name="mhcli")
    except SystemExit as stop:
        return stop.code if isinstance(stop.code, int) else int(stop.code is not None)
    except KeyboardInterrupt as interrupt:
        return 143 if isinstance(interrupt, Terminated) else 130
    except Exception as error:
        if os.environ.get("MHCLI_TRACEBACK"):
            sys.excepthook(type(error), error, error.__traceback__)
        failure = _explained(error)
        note(f"error: {failure}")
        return failure.exit_status
    return 0


def _explained(error: Exception) -> MhcliError:
    if isinstance(error, MhcliError):
        return error
    if isinstance(error, MemoryError):
        return RunError(f"out of memory: {error}" if str(error) else "out of memory")
    if isinstance(error, OSError):
        cause = error.strerror or str(error)
        return RunError(f"{error.filename}: {cause}" if error.filename else cause)
    return RunError(
        f"a fault in mhcli itself: {type(error).__name__}: {error}", hint="MHCLI_TRACEBACK=1 shows where it happened."
    )


def _terminate(signal_number: int, frame: object) -> NoReturn:
    raise Terminated


def main() -> NoReturn:
    """The console script."""
    # mhcli runs its own threads, and starting a BLAS pool costs more than its small matrices gain.
    for name in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"):
        os.environ.setdefault(name, "1")
    # Looking for pydantic's plugins reads the metadata of every installed package.
    os.environ.setdefault("PYDANTIC_DISABLE_PLUGINS", "__all__")
    # Imports make many lasting objects, which the collector would scan again and again.
    gc.set_threshold(200_000)
    signal.signal(signal.SIGTERM, _terminate)
    system.adapt_process()
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")
    _leave(execute(sys.argv[1:]))


def _leave(status: int) -> NoReturn:
    """Exit without taking every module apart, which lasts as long as a short run."""
    atexit._run_exitfuncs()
    try:
        sys.stdout.flush()
    except (BrokenPipeError, AttributeError):
        pass
    except OSError as error:
        if status != RunError.exit_status:
            note(f"error: {_explained(error)}")
        status = RunError.exit_status
    with suppress(OSError, AttributeError):
        sys.stderr.flush()
    os._exit(status)
