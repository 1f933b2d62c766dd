"""mhcli with no tuning, beside other samplers with expert tuning."""

from benchmarks.contest import Contest, hold_contests
from benchmarks.options import Options
from benchmarks.peers.job import Settings

MHCLI = {
    "challenger": {"chains": 32, "draws": 12_000_000},
    "kidiq": {"chains": 32, "draws": 6_000_000},
    "radon": {"chains": 32, "draws": 500_000},
    "volatility": {"chains": 32, "draws": 40_000},
}

# Chains are per core. The strongest peer comes first.
PEER_SETTINGS = {
    "challenger": [
        ("blackjax", Settings("fixed_hmc", chains=256, burn_in=50, draws=50_000, scale=0.65, leapfrog_steps=4)),
        ("blackjax", Settings("independence", chains=256, burn_in=50, draws=80_000, scale=0.9)),
        ("blackjax", Settings("random_walk", chains=512, burn_in=200, draws=50_000)),
        ("emcee", Settings("differential_evolution", chains=1024, burn_in=200, draws=4_000)),
        ("jags", Settings("glm", chains=1, burn_in=500, draws=400_000)),
        ("nutpie", Settings("nuts", chains=1, burn_in=300, draws=600_000)),
        ("pymc", Settings("metropolis", chains=1, burn_in=100, draws=100_000)),
        ("cobaya", Settings("mcmc", chains=1, burn_in=50, draws=3_000)),
    ],
    "kidiq": [
        ("blackjax", Settings("fixed_hmc", chains=128, burn_in=50, draws=50_000, scale=0.9, leapfrog_steps=3)),
        ("blackjax", Settings("independence", chains=128, burn_in=50, draws=80_000, scale=0.95)),
        ("jags", Settings("glm", chains=1, burn_in=200, draws=100_000)),
        ("emcee", Settings("differential_evolution", chains=256, burn_in=300, draws=6_000)),
        ("nutpie", Settings("nuts", chains=1, burn_in=300, draws=400_000)),
        ("pymc", Settings("metropolis", chains=1, burn_in=200, draws=40_000)),
        ("cobaya", Settings("mcmc", chains=1, burn_in=50, draws=3_000)),
    ],
    "radon": [
        ("blackjax", Settings("hmc", chains=16, burn_in=400, draws=25_000, leapfrog_steps=8)),
        ("nutpie", Settings("nuts", chains=1, burn_in=400, draws=150_000)),
        ("jags", Settings("glm", chains=1, burn_in=500, draws=60_000)),
    ],
    "volatility": [
        ("blackjax", Settings("hmc", chains=1, burn_in=1_000, draws=15_000, leapfrog_steps=250)),
        ("nutpie", Settings("nuts", chains=1, burn_in=500, draws=8_000)),
        ("jags", Settings("base", chains=1, burn_in=2_000, draws=20_000)),
    ],
}

TOO_MANY_DIMENSIONS = dict.fromkeys(
    ("emcee", "pymc", "cobaya"), "a random walk paced by Python is far behind the gradient samplers at this size"
)
LEFT_OUT = {"radon": TOO_MANY_DIMENSIONS, "volatility": TOO_MANY_DIMENSIONS}


def run(options: Options) -> bool:
    contests = [Contest(model, keys, PEER_SETTINGS[model], LEFT_OUT.get(model, {})) for model, keys in MHCLI.items()]
    return hold_contests("auto", contests, options)
