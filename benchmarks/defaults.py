"""What a user sees who sets nothing: mhcli's whole default run, beside the default runs of two Stan samplers."""

import json
import statistics
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np

from benchmarks.contest import Result
from benchmarks.default_models import LARGE, ODES, SMALL, Case
from benchmarks.models import write_data
from benchmarks.options import Options
from benchmarks.process import ROOT, Command, time_processes
from benchmarks.quality import MAX_MEAN_GAP, MIN_ESS, judge
from benchmarks.report import figure, print_table, progress
from benchmarks.samplers import NO_THREAD_POOLS

STAN, PEERS = ROOT / ".venv-stan", Path(__file__).with_name("peers")
# A short run is timed this often, and its median taken. Of a long vector, so many elements are judged.
SHORT_REPEATS, JUDGED = 3, 200
HEADER = (
    *("model", "ESS/s", "÷ stanli", "÷ nutpie", "÷ nutpie's sampling alone"),
    *("seconds to converge", "stanli's", "nutpie's", "doubts"),
)


def to_converge(result: Result) -> float:
    """Its own seconds; or, if it has too few effective draws, those that enough of them would take."""
    shortfall = MIN_ESS / min(result.quality.ess.min(), result.quality.tail_ess.min())
    return result.seconds + result.sampling_seconds * max(shortfall - 1, 0)


def default_run(case: Case, data: Path, options: Options, output: Path) -> Command:
    spec = data.with_name("spec.json")
    spec.write_text(json.dumps({"data": data.name, "target": case.target.strip(), "seed": options.seed}))
    return [options.mhcli, "run", spec, "-o", output]


def play(name: str, case: Case, options: Options, folder: Path) -> dict[str, Result]:
    data, program = write_data(case.data, folder / "data.json"), PEERS / "stan" / f"{name}.stan"
    commands = {"mhcli": default_run(case, data, options, folder / "mhcli.npz")}
    for peer, method in (("stanli", "stanli"), ("nutpie", case.metric)) if (STAN / ".all").exists() else ():
        if options.wants_peer(peer) and (case.is_for_stanli or peer != "stanli"):
            arguments = method, program, data, str(options.seed), folder / f"{peer}.npz"
            commands[peer] = [STAN / "bin" / "python", PEERS / "run_stan.py", *arguments]
    repeats = SHORT_REPEATS if name in SMALL else 1
    times = [[time_processes([command], NO_THREAD_POOLS) for command in commands.values()] for _ in range(repeats)]
    results = {}
    for sampler, seconds in zip(commands, np.median(times, axis=0), strict=True):
        with np.load(folder / f"{sampler}.npz") as stored:
            variables = {key: stored[key] for key in case.compared.split()}
            sampling = float(stored["_seconds"]) if sampler != "mhcli" else seconds
        judged = {key: each.reshape(*each.shape[:2], -1)[..., :JUDGED] for key, each in variables.items()}
        results[sampler] = Result(sampler, *next(iter(judged.values())).shape[:2], seconds, sampling, judge(judged))
    return results


def disagreeing(results: dict[str, Result]) -> list[str]:
    ours = results["mhcli"].quality
    sound = {name: each.quality for name, each in results.items() if not each.quality.doubts}
    return [name for name, quality in sound.items() if quality.mean_gap(ours) > MAX_MEAN_GAP]


def row(name: str, results: dict[str, Result]) -> list[str]:
    ours, peers = results["mhcli"], [results.get(peer) for peer in ("stanli", "nutpie")]
    ratios = [peer and ours.rate / peer.rate for peer in peers]
    ratios.append(peers[1] and ours.rate / peers[1].rate_without_compile)
    numbers = [ours.rate, *ratios, *(each and to_converge(each) for each in (ours, *peers))]
    doubts = [
        f"{sampler}: {', '.join(each.quality.doubts)}" for sampler, each in results.items() if each.quality.doubts
    ]
    doubts += [f"**{peer}'s means differ**" for peer in disagreeing(results)]
    return [name, *(figure(each) if each else "" for each in numbers), "; ".join(doubts)]


def headline(table: dict[str, dict[str, Result]]) -> list[str]:
    pairs = {name: (each["mhcli"], [each[k] for k in each if k != "mhcli"]) for name, each in table.items()}
    if not all(peers for _, peers in pairs.values()):
        return ["No peer ran: see benchmarks/README.md."]
    rates = {name: ours.rate / max(peer.rate for peer in peers) for name, (ours, peers) in pairs.items()}
    times = {name: min(map(to_converge, peers)) / to_converge(ours) for name, (ours, peers) in pairs.items()}
    return [
        f"{what}, against the better peer: median **{figure(statistics.median(own.values()))}**, from "
        f"{figure(min(own.values()))} to {figure(max(own.values()))}; behind on "
        f"{', '.join(name for name, ratio in own.items() if ratio < 1) or 'none'}."
        for what, own in (("ESS a second", rates), ("Speed to a converged result", times))
    ]


def run(options: Options) -> bool:
    return run_suite("defaults", SMALL | LARGE, options)


def run_odes(options: Options) -> bool:
    return run_suite("ode", ODES, options)


def run_suite(suite: str, cases: dict[str, Callable[..., Case]], options: Options) -> bool:
    table = {}
    for name, make in cases.items():
        if options.wants_model(name):
            progress(f"{suite}: {name}")
            with tempfile.TemporaryDirectory() as folder:
                table[name] = play(name, make(np.random.default_rng(options.seed)), options, Path(folder))
    if table:
        print_table(suite, HEADER, [row(*each) for each in table.items()], headline(table))
    return not any(map(disagreeing, table.values()))
