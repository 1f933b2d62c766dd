"""Translate a folder of BUGS examples, and run each with mhcli and with JAGS: do they agree, and which is faster?

An example is a JAGS script, `*.cmd`, as in the `classic-bugs` collection. It names the files and what to monitor.
"""

import argparse
import json
import re
import subprocess
import sys
import tempfile
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from benchmarks.jags_script import Script, read_elements
from benchmarks.process import CORES, RunFailed, time_processes
from benchmarks.quality import MAX_MEAN_GAP, MAX_RHAT, judge_scalar, largest_gap
from mhcli.draws import Draws, list_elements, read_draws

MHCLI = (sys.executable, "-m", "mhcli")
# JAGS runs for about --seconds, by the pace of a short trial. A fast model stops sooner, and stays unthinned.
TRIAL_ITERATIONS, LEAST_ITERATIONS, MOST_ITERATIONS_A_SECOND, MOST_DRAWS = 100, 500, 15_000, 60_000

Elements = dict[str, np.ndarray]


@dataclass(frozen=True)
class Speed:
    """Of the monitored element that has the least bulk ESS."""

    ess: float
    rhat: float
    seconds: float

    @staticmethod
    def of(elements: Elements, seconds: float) -> "Speed":
        judged = np.array([judge_scalar(each) for each in elements.values()])
        return Speed(np.nanmin(judged[:, 0]), np.nanmax(judged[:, 2]), seconds)

    @property
    def rate(self) -> float:
        return self.ess / self.seconds


@dataclass(frozen=True)
class Result:
    ours: Speed
    theirs: Speed
    gap: float
    findings: list[str]


def read_script(path: Path, with_glm: bool = True) -> Script:
    text = re.sub(r"(?s)/\*.*?\*/|#[^\n]*", "", path.read_text())

    def words(command: str) -> list[str]:
        return re.findall(rf'(?m)^\s*(?:{command})\s+"?([\w./-]+(?:\[[\d,]+\])?)', text)

    model, data, inits = (
        [path.parent / each for each in words(f"{key} in")] for key in ("model", "data", "inits in|parameters")
    )
    monitors = [each for each in words("monitor") if each not in ("deviance", "pD")]
    modules = [each for each in words("load") if each != "dic" and (with_glm or each != "glm")]
    starts = [each for each in inits if each.exists()][:1]
    return Script(model[0], data, starts, monitors, int(words("update")[0]), 0, modules)


def lasting(script: Script, seconds: float, folder: Path) -> Script:
    """Its own burn-in stands, up to a quarter of the run."""
    count, most = TRIAL_ITERATIONS, int(seconds * MOST_ITERATIONS_A_SECOND)
    while True:
        took = time_processes(
            [replace(script, burn_in=count // 4, draws=count - count // 4).command(folder / "trial", 1)]
        )
        if took > seconds / 8 or count > most / 8:
            break
        count *= 4
    iterations = min(max(int(seconds * count / took), LEAST_ITERATIONS), most)
    burn_in, thin = min(script.burn_in, iterations // 4), -(-iterations // MOST_DRAWS)
    return replace(script, burn_in=burn_in, draws=(iterations - burn_in) // thin, thin=thin)


def run_jags(script: Script, folder: Path, seed: int) -> tuple[Elements, float]:
    stems = [folder / f"jags{chain}" for chain in range(max(len(CORES), 2))]
    seconds = time_processes([script.command(stem, seed + chain) for chain, stem in enumerate(stems)])
    chains = [read_elements(stem) for stem in stems]
    return {name.replace(".", "_"): np.stack([each[name] for each in chains]) for name in chains[0]}, seconds


def elements_of(draws: Draws) -> Elements:
    flat = {name: np.reshape(values, (draws.chains, draws.draws, -1)) for name, values in draws.variables.items()}
    return {each.name: flat[each.variable][..., each.flat_index].astype(float) for each in list_elements(draws)}


def run_mhcli(spec: Path, seed: int) -> tuple[Elements, float, list[str]]:
    output = spec.with_suffix(".npz")
    seconds = time_processes([[*MHCLI, "run", spec, "-o", output, "--seed", str(seed), "--no-summary"]])
    verdict = json.loads(subprocess.run([*MHCLI, "diagnose", output, "--format", "json"], capture_output=True).stdout)
    findings = sorted({each["code"] for each in verdict["problems"]})
    return elements_of(read_draws([output])), seconds, findings


def compare(script: Script, seed: int, seconds: float) -> Result:
    with tempfile.TemporaryDirectory() as name:
        spec = Path(name) / "spec.yaml"
        files = [f"--{key}={each}" for key, paths in (("data", script.data), ("inits", script.inits)) for each in paths]
        made = subprocess.run([*MHCLI, "init", spec, "--from", script.model, *files], capture_output=True, text=True)
        if made.returncode:
            raise RunFailed(f"not translated: {made.stderr.splitlines()[0]}")
        script = lasting(script, seconds, Path(name))
        (theirs, their_seconds), (ours, seconds, findings) = run_jags(script, Path(name), seed), run_mhcli(spec, seed)
    varying = [name for name, values in theirs.items() if np.ptp(values)]
    if absent := [name for name in varying if name not in ours]:
        raise RunFailed(f"mhcli did not store {absent[0]}")
    gap = max(largest_gap(ours[name], values) for name, values in theirs.items() if name in ours)
    speeds = (
        Speed.of({name: each[name] for name in varying}, took)
        for each, took in ((ours, seconds), (theirs, their_seconds))
    )
    return Result(*speeds, gap, findings)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--only", default="", help="a regular expression for the examples' names")
    parser.add_argument("--seconds", type=float, default=3.0, help="about how long each run of JAGS lasts")
    parser.add_argument("--no-glm", action="store_true", help="leave out JAGS's glm module, where a script loads it")
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    print("| example | mhcli, ESS/s | JAGS, ESS/s | ratio | mhcli, s | JAGS, s | gap | remarks |\n" + "|---" * 8 + "|")
    results, failures, seen = [], 0, []
    for path in sorted(options.folder.resolve().rglob("*.cmd")):
        script, name = read_script(path, not options.no_glm), f"{path.parent.name}/{path.stem}"
        if (files := (script.model, script.data, script.inits)) in seen or not re.search(options.only, name):
            continue
        seen.append(files)
        try:
            results.append(result := compare(script, options.seed, options.seconds))
        except RunFailed as error:
            failures += 1
            print(f"| {name} | | | | | | | {error} |", flush=True)
            continue
        ours, theirs = result.ours, result.theirs
        remarks = [f"mhcli's verdict: {', '.join(result.findings)}"] * bool(result.findings)
        remarks += [f"JAGS's R-hat is {theirs.rhat:.2f}"] * bool(theirs.rhat > MAX_RHAT)
        remarks += ["they disagree"] * (result.gap > MAX_MEAN_GAP)
        figures = f"{ours.rate:,.0f} | {theirs.rate:,.0f} | {ours.rate / theirs.rate:.2g}"
        figures += f" | {ours.seconds:.1f} | {theirs.seconds:.1f}"
        print(f"| {name} | {figures} | {result.gap:.1f} | {'; '.join(remarks)} |", flush=True)
    agreeing = sum(each.gap <= MAX_MEAN_GAP for each in results)
    print(f"\nOf {len(seen)} examples, {len(results)} ran, {agreeing} agree with JAGS, ", end="")
    print(f"and {sum(not each.findings for each in results)} pass mhcli's verdict.")
    if results:
        ours, theirs = np.array([(each.ours.rate, each.theirs.rate) for each in results]).T
        print(
            f"Median ESS/s on {len(CORES)} cores: mhcli {np.median(ours):,.0f}, JAGS {np.median(theirs):,.0f}.", end=" "
        )
        print(
            f"The median ratio is {np.median(ours / theirs):.2g}, and mhcli is the faster on {(ours > theirs).sum()}."
        )
    trusted = (each for each in results if not each.findings and each.theirs.rhat <= MAX_RHAT)
    return int(bool(failures) or any(each.gap > MAX_MEAN_GAP for each in trusted))


if __name__ == "__main__":
    sys.exit(main())
