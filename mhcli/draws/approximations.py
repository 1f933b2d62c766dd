"""Draws from an approximation to the posterior. They are independent, and so pass every test of a Markov chain."""

from collections.abc import Iterable

from mhcli.draws.value import Draws

VARIATIONAL = "variational inference"
# Stan records the approximation's own density beside each draw. ArviZ drops the closing underscores.
_DENSITIES = {
    "log_g": VARIATIONAL,
    "log_q": "a Laplace approximation",
    "lp_approx": "Pathfinder, or another variational or Laplace approximation",
}


def method_of(records: Iterable[str]) -> str | None:
    """The approximation that the names of a sampler's records give away."""
    return next(filter(None, (_DENSITIES.get(name.casefold().removesuffix("__")) for name in records)), None)


def mark(draws: Draws, method: str | None) -> Draws:
    if method and not any(found["code"] == "approximation" for found in draws.meta.get("findings", ())):
        draws.add_finding(
            "approximation",
            f"These draws come from {method}, not from a Markov chain. R-hat and ESS cannot tell how far they are from "
            "the posterior: sample the model to find out.",
        )
    return draws
