"""From a sampler to a file of draws: the run loop, its checkpoints, and clusters."""

from mhcli.running.restore import model_of

__all__ = ["model_of"]
