"""The cost of a plain random-walk step, beside BlackJAX's."""

from benchmarks.contest import Contest, hold_contests
from benchmarks.options import Options
from benchmarks.peers.job import Settings
from benchmarks.process import CORES


def blackjax(chains: int, burn_in: int, draws: int, scale: float | None = None) -> tuple[str, Settings]:
    """This many chains in all, shared among the cores."""
    return "blackjax", Settings("random_walk", max(1, chains // len(CORES)), burn_in, draws, scale)


CONTESTS = [
    Contest(
        "challenger",
        {"proposal": "random_walk", "chains": 16, "draws": 1_000_000, "thin": 8},
        [blackjax(16, 200, 1_000_000), blackjax(1024, 200, 50_000)],
    ),
    Contest(
        "normal_mean",
        {"proposal": {"kind": "random_walk", "scale": 0.5}, "chains": 4096, "burn_in": 500, "draws": 1000},
        [blackjax(4096, 500, 1000, scale=0.5)],
    ),
]


def run(options: Options) -> bool:
    return hold_contests("walk", CONTESTS, options)
