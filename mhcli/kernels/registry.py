"""Kernels by name. Other packages add theirs through the entry point group `mhcli.kernels`."""

from collections.abc import Mapping
from dataclasses import replace
from importlib import import_module
from typing import Any

from mhcli.blocks.block import Block
from mhcli.errors import InputError, Place, suggest
from mhcli.kernels.base import Kernel

# A kernel's module is imported only when it is used.
_BUILT_IN = {
    "random_walk": "RandomWalk",
    "multiplicative": "Multiplicative",
    "independence": "Independence",
    "autoregressive": "Autoregressive",
    "custom": "Custom",
    "accept_reject": "AcceptReject",
    "pseudo_rejection": "PseudoRejection",
    "mala": "Mala",
    "newton": "Newton",
    "mixture": "Mixture",
    "skew": "Skew",
    "reparametrised": "Reparametrised",
    "collapsed": "Collapsed",
    "marginalised": "Marginalised",
    "gibbs": "Gibbs",
    "elimination": "Elimination",
    "lattice": "Lattice",
    "swap": "Swap",
    "exchange": "Exchange",
    "jump": "Jump",
    "slice": "Slice",
    "hmc": "Hmc",
    "nuts": "Nuts",
    "differential_evolution": "DifferentialEvolution",
}
_MODULES = {
    "accept_reject": "rejection",
    "pseudo_rejection": "rejection",
    "elimination": "discrete.elimination",
    "lattice": "discrete.lattice",
    "swap": "discrete.lattice",
    "jump": "discrete.jump",
    "marginalised": "discrete.marginalised",
}
RawProposal = str | Mapping[str, Any]


def _plug_ins() -> dict[str, Any]:
    from importlib.metadata import entry_points

    taken = (*_BUILT_IN, "auto")
    return {point.name: point for point in entry_points(group="mhcli.kernels") if point.name not in taken}


def kernel_names() -> list[str]:
    return [*_BUILT_IN, *_plug_ins()]


def kernel_class(name: str, place: Place | None = None) -> type[Kernel]:
    if name in _BUILT_IN:
        found = getattr(import_module(f"mhcli.kernels.{_MODULES.get(name, name)}"), _BUILT_IN[name])
    elif point := _plug_ins().get(name):
        try:
            found = point.load()
        except Exception as error:
            raise InputError(f"the kernel '{name}' could not be loaded from {point.value}: {error}", place) from None
    else:
        hint = suggest(name, [*kernel_names(), "auto"]) or "'mhcli kernels' lists them."
        message = "auto cannot be part of another kernel" if name == "auto" else f"there is no kernel '{name}'"
        raise InputError(message, place, hint)
    if not (isinstance(found, type) and issubclass(found, Kernel)):
        raise InputError(f"the entry point '{name}' is not a subclass of mhcli.kernels.Kernel", place)
    return found


def kind_of(proposal: RawProposal, place: Place) -> str:
    kind = proposal if isinstance(proposal, str) else proposal.get("kind")
    if not isinstance(kind, str):
        raise InputError("a proposal needs a 'kind', which names its kernel", place, "'mhcli kernels' lists them.")
    return kind


def build(block: Block, proposal: RawProposal, *within: str | int) -> Kernel:
    """The kernel for a proposal, which is the block's own or lies `within` its options."""
    block = replace(block, path=(*block.path, *within), step_sizes=[])
    found = kernel_class(kind_of(proposal, block.place()), block.place("kind"))
    raw = {} if isinstance(proposal, str) else {key: value for key, value in proposal.items() if key != "kind"}
    # As elsewhere in a spec, null leaves an option out.
    known = {field.alias or name for name, field in found.Options.model_fields.items()}
    raw = {key: value for key, value in raw.items() if value is not None or key not in known}
    kernel = found(block, block.model.loaded.validate(found.Options, raw, *block.path))
    if block.step_sizes:
        kernel.adapters = block.step_sizes
    return kernel
