"""What mhcli has understood of a spec, as plain values."""

from typing import Any

import numpy as np

from mhcli.adaptation.adapter import learns
from mhcli.graph.graph import ZERO_SLOT
from mhcli.graph.nodes import Node
from mhcli.model.model import Model
from mhcli.model.variables import Factor, Variable
from mhcli.sampling.entry import Entry
from mhcli.sampling.sampler import Sampler

_TRIED_CHAINS = 4


def outline(sampler: Sampler) -> dict[str, Any]:
    """It finds a few starts too, which runs the checks that need values."""
    model, stored = sampler.model, {each.name for each in sampler.variables}
    state = sampler.start(min(sampler.spec.chains, max(_TRIED_CHAINS, len(sampler.loaded.starts))))
    written = len(sampler.spec.blocks)
    is_auto = [_kind(block.proposal) == "auto" for block in sampler.spec.blocks]
    return {
        "parameters": len(model.parameters),
        "variables": [
            {
                "name": name,
                "role": variable.role,
                "shape": list(variable.shape),
                "support": _support(model, variable),
                "stored": name in stored or (variable.role == "missing" and f"{name}_missing" in stored),
            }
            for name, variable in model.variables.items()
        ],
        "observed": _observed(model),
        "blocks": [
            _block(entry, is_auto[position] if position < written else sampler.schemes.is_auto)
            for position, entry in enumerate(sampler.entries(state))
        ],
        "notes": sampler.loaded.notes + model.notes,
        "warnings": model.warnings,
    }


def _kind(proposal: str | dict[str, Any]) -> Any:
    return proposal if isinstance(proposal, str) else proposal.get("kind")


def _block(entry: Entry, is_auto: bool) -> dict[str, Any]:
    spec = entry.spec
    details = [
        "auto" * is_auto,
        f"{entry.units:,} in turn" * (entry.units > 1),
        *(kernel.describe() for kernel in entry.kernels),
        f"repeat {spec.repeat}" * (spec.repeat > 1),
        f"{spec.order} order" * (spec.order != "systematic"),
        "untuned, as burn_in is 0" * (entry.kernels[0].block.model.loaded.spec.burn_in == 0 and learns(entry.adapters)),
        "" if spec.weight is None else f"weight {spec.weight:g}",
    ]
    described = "; ".join(dict.fromkeys(filter(None, details)))
    return {"update": entry.update, "kind": entry.kind, "details": described, "auto": is_auto}


def _observed(model: Model) -> list[dict[str, Any]]:
    rows = []
    for factor in model.factors:
        if factor.role != "likelihood" or factor.distribution is None:
            continue
        count = len(factor.events) if factor.slots is None else int((factor.slots == ZERO_SLOT).any(axis=1).sum())
        if count:
            name = factor.name or factor.text.partition("~")[0].strip()
            rows.append({"name": name, "count": count, "distribution": factor.distribution.title})
    return rows


def _support(model: Model, variable: Variable) -> str | None:
    slots = variable.free[variable.free != ZERO_SLOT]
    return " or ".join(dict.fromkeys(map(_support_of, model.priors_of(slots)))) if slots.size else None


def _support_of(factor: Factor) -> str:
    distribution = factor.distribution
    assert distribution is not None
    if distribution.structure:
        return distribution.structure
    lower, upper = map(_end, factor.bounds)
    if not distribution.discrete:
        return "real" if (lower, upper) == ("-inf", "inf") else f"({lower}, {upper})"
    if (values := distribution.values) is not None and np.size(values) <= 6:
        return "{" + ", ".join(f"{value:g}" for value in np.unique(values)) + "}"
    return f"{'integers' if values is None or np.array_equal(values, np.floor(values)) else 'listed'} {lower}..{upper}"


def _end(bound: Node) -> str:
    if not bound.is_data or np.ptp(np.nan_to_num(bound.table / 4)):
        return "varies"
    return f"{bound.table.flat[0]:g}"
