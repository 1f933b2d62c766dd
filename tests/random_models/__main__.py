"""The soak: many random models. It exits 1 if any is wrong and passes, or if over 2% of the proper ones fail."""

import argparse
import multiprocessing
import sys
from collections import Counter

import yaml

from tests.random_models.trial import Outcome, spec_of, trial


def guarded(seed):
    try:
        return trial(seed)
    except Exception as error:
        return Outcome(seed, "crashed", repr(error))


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.random_models", description=__doc__)
    parser.add_argument("--first", type=int, default=1000, help="the first seed")
    parser.add_argument("--count", type=int, default=2000)
    parser.add_argument("--seeds", type=int, nargs="+", help="just these")
    parser.add_argument("--processes", type=int)
    parser.add_argument("--show", type=int, metavar="SEED", help="print one model's spec")
    options = parser.parse_args()
    if options.show is not None:
        print(yaml.safe_dump(spec_of(options.show), default_flow_style=None, width=120))
        return 0
    counts, seeds = Counter(), options.seeds or range(options.first, options.first + options.count)
    # Compiled code is never freed, so the workers are replaced now and then.
    with multiprocessing.Pool(options.processes, maxtasksperchild=50) as pool:
        for outcome in pool.imap_unordered(guarded, seeds):
            counts[outcome.result] += 1
            if outcome.result not in ("right", "refused"):
                target = "; ".join(spec_of(outcome.seed)["target"])
                print(f"{outcome.seed} {outcome.result}: {target}\n    {outcome.detail[:200]}", flush=True)
    print(", ".join(f"{count} {result}" for result, count in counts.most_common()))
    return int(counts["wrong"] or counts["crashed"] or counts["failed"] > 0.02 * (counts["failed"] + counts["right"]))


if __name__ == "__main__":
    sys.exit(main())
