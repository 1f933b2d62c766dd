"""Run mhcli and its peers on one model, and compare their effective samples a second."""

import tempfile
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.models import load_data, write_data
from benchmarks.moments import posterior_moments
from benchmarks.options import Options
from benchmarks.peers.job import Settings
from benchmarks.peers.posteriors import POSTERIORS
from benchmarks.process import RunFailed
from benchmarks.quality import MAX_MEAN_GAP, Quality, judge
from benchmarks.report import figure, print_table, progress
from benchmarks.samplers import Inputs, Run, peer_version, run_mhcli, run_peer

WHITENED_MODELS = {"challenger", "kidiq"}
HEADER = (
    *("sampler", "chains × draws", "seconds", "least ESS", "R-hat", "ESS/s", "mhcli ÷ this"),
    *("ESS/s, no compile", "mhcli ÷ that", "tail ESS/s", "mhcli ÷ that", "mean gap", "doubts"),
)


@dataclass(frozen=True)
class Contest:
    model: str
    mhcli: dict[str, Any]  # keys added to the model's spec
    peers: Sequence[tuple[str, Settings]]  # the strongest first
    left_out: Mapping[str, str] = field(default_factory=dict)  # peer: reason


@dataclass(frozen=True)
class Result:
    label: str
    chains: int
    draws: int
    seconds: float
    sampling_seconds: float
    quality: Quality

    @property
    def rate(self) -> float:
        return self.quality.ess.min() / self.seconds

    @property
    def tail_rate(self) -> float:
        return self.quality.tail_ess.min() / self.seconds

    @property
    def rate_without_compile(self) -> float:
        return self.quality.ess.min() / self.sampling_seconds


def hold_contests(suite: str, contests: Sequence[Contest], options: Options) -> bool:
    """True if every run finished, and the trustworthy ones agree on the means."""
    outcomes = [hold(suite, contest, options) for contest in contests if options.wants_model(contest.model)]
    return all(outcomes)


def hold(suite: str, contest: Contest, options: Options) -> bool:
    wanted = [(peer, settings) for peer, settings in contest.peers if options.wants_peer(peer)]
    installed = [(peer, settings) for peer, settings in wanted if peer_version(peer)]
    notes = [f"{peer} is left out: {why}." for peer, why in contest.left_out.items() if options.wants_peer(peer)]
    notes += [f"{peer} is not installed: see benchmarks/README.md." for peer in dict(wanted) if not peer_version(peer)]
    results, finished = [], True
    with tempfile.TemporaryDirectory() as folder:
        inputs = prepare_inputs(contest.model, options, Path(folder))
        runners = [("mhcli", partial(run_mhcli, inputs, contest.mhcli, options))] + [
            (f"{peer} {peer_version(peer)}, {settings.method}", partial(run_peer, peer, inputs, settings, options))
            for peer, settings in (installed[:1] if options.only_best else installed)
        ]
        for label, runner in runners:
            progress(f"{contest.model}: {label}")
            try:
                results.append(measure(label, runner))
            except RunFailed as failure:
                notes.append(f"**{label} failed**: {failure}.")
                finished = False
    agreed = print_results(f"{suite}: {contest.model}", results, notes)
    return finished and agreed


def prepare_inputs(model: str, options: Options, folder: Path) -> Inputs:
    data = load_data(model, options.data_files.get(model))
    moments_file = None
    if model in WHITENED_MODELS:
        moments_file = folder / "moments.npz"
        np.savez(moments_file, **posterior_moments(POSTERIORS[model](data)))
    return Inputs(model, write_data(data, folder / "data.json"), moments_file)


def measure(label: str, runner: Callable[[Path], Run]) -> Result:
    with tempfile.TemporaryDirectory() as folder:
        run = runner(Path(folder))
    chains, draws = next(iter(run.variables.values())).shape[:2]
    return Result(label, chains, draws, run.seconds, run.sampling_seconds, judge(run.variables))


def print_results(title: str, results: list[Result], notes: list[str]) -> bool:
    """Print the table, and return whether the trustworthy runs agree on the means."""
    ours = next((result for result in results if result.label == "mhcli"), None)
    trusted = [result for result in results if not result.quality.doubts]
    trusted_peers = [result for result in trusted if result is not ours]
    reference = max(trusted_peers or trusted, key=lambda result: result.quality.ess.min(), default=None)
    agreed = all(result.quality.mean_gap(reference.quality) <= MAX_MEAN_GAP for result in trusted)
    if ours and trusted_peers:
        best = max(trusted_peers, key=lambda result: result.rate)
        notes = [f"mhcli ÷ the best trustworthy peer ({best.label}): **{figure(ours.rate / best.rate)}**.", *notes]
    print_table(title, HEADER, [row(result, ours, reference) for result in results], notes)
    return agreed


def row(result: Result, ours: Result | None, reference: Result | None) -> list[str]:
    quality = result.quality
    gap = quality.mean_gap(reference.quality) if reference else 0.0
    doubts = quality.doubts + (["means disagree"] if gap > MAX_MEAN_GAP else [])
    cells = [result.label, f"{result.chains:,} × {result.draws:,}", figure(result.seconds)]
    cells += [figure(quality.ess.min()), f"{quality.rhat.max():.3f}"]
    for rate in (result.rate, result.rate_without_compile):
        cells += [figure(rate), figure(ours.rate / rate) if ours else ""]
    cells += [figure(result.tail_rate), figure(ours.tail_rate / result.tail_rate) if ours else ""]
    gap_cell = "reference" if result is reference else f"{gap:.1f}" if reference else ""
    return [*cells, gap_cell, f"**{', '.join(doubts)}**" if doubts else ""]
