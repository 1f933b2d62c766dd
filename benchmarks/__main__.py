"""Run the benchmark suites, and print their results as Markdown."""

import argparse
import importlib
import sys
from collections.abc import Callable, Collection
from pathlib import Path

from benchmarks import auto, defaults, league, scaling, startup, walk
from benchmarks.default_models import LARGE, ODES, SMALL
from benchmarks.league_models import FAMILIES
from benchmarks.models import MODELS, load_data
from benchmarks.options import Options
from benchmarks.process import RunFailed
from benchmarks.report import print_machine
from benchmarks.samplers import PEERS


def diagnose(options: Options) -> bool:
    return not importlib.import_module("benchmarks.diagnose").main()


SUITES: dict[str, Callable[[Options], bool]] = {
    "walk": walk.run,
    "startup": startup.run,
    "defaults": defaults.run,
    "ode": defaults.run_odes,
    "auto": auto.run,
    "league": league.run,
    "scaling": scaling.run,
    "diagnose": diagnose,
}


def one_of(known: Collection[str]) -> Callable[[str], str]:
    def parse(name: str) -> str:
        if name not in known:
            raise argparse.ArgumentTypeError(f"{name!r} is not one of {', '.join(known)}")
        return name

    return parse


def some_of(known: Collection[str]) -> Callable[[str], tuple[str, ...]]:
    return lambda names: tuple(map(one_of(known), names.split(",")))


def data_file(text: str) -> tuple[str, Path]:
    model, _, name = text.partition("=")
    one_of([key for key, known in MODELS.items() if known.file_name])(model)
    path = Path(name).resolve()
    try:
        load_data(model, path)
    except (OSError, ValueError) as error:
        raise argparse.ArgumentTypeError(str(error)) from error
    return model, path


def parse_arguments() -> tuple[list[str], Options]:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    add = parser.add_argument
    add("suites", nargs="*", type=one_of(SUITES), metavar="SUITE", help=f"{', '.join(SUITES)}; by default all")
    add("--peers", type=some_of([*PEERS, "stanli", "none"]), help=f"from {','.join(PEERS)},stanli, or none")
    add(
        "--models",
        type=some_of(models := [*MODELS, *scaling.CASES, *FAMILIES, *SMALL, *LARGE, *ODES]),
        help=f"from {','.join(models)}",
    )
    add("--only-best", action="store_true", help="run only each model's strongest installed peer")
    add("--data", type=data_file, action="append", default=[], metavar="MODEL=FILE", help="another CSV or JSON file")
    add("--length", type=float, default=Options.length, help="multiply every run's draws by this")
    add("--seed", type=int, default=Options.seed)
    add("--mhcli", type=Path, default=Options.mhcli, metavar="PROGRAM", help="the mhcli to measure")
    arguments = vars(parser.parse_intermixed_args())
    suites, data_files = arguments.pop("suites"), dict(arguments.pop("data"))
    arguments["mhcli"] = arguments["mhcli"].absolute()
    if not arguments["mhcli"].is_file():
        parser.error(f"there is no program {arguments['mhcli']}")
    return suites or list(SUITES), Options(data_files=data_files, **arguments)


def main() -> int:
    suites, options = parse_arguments()
    print_machine()
    status = 0
    for suite in suites:
        try:
            passed = SUITES[suite](options)
        except RunFailed as failure:
            print(f"\n**{suite} failed**: {failure}.", flush=True)
            passed = False
        status |= not passed
    return status


if __name__ == "__main__":
    sys.exit(main())
