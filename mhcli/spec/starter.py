"""The starter spec, and what every spec that `init` writes needs."""

import json
import os

_HEADER = "# 'mhcli check' shows how this spec is understood, and 'mhcli run' samples it.\n\n"
_EXAMPLE = """\
# Inline values, or a path relative to this file, as in `data: measurements.csv`.
data:
  y: [4.9, 5.6, 4.4, 5.2, 6.1, 5.0, 4.7, 5.5, 5.8, 4.6]

# A name on the left of ~ is observed if the data has it, and otherwise a parameter.
target: |
  mu ~ normal(0, 10)
  sigma ~ half_normal(2)
  y ~ normal(mu, sigma)
  above_five = mu > 5   # A definition is stored too: its mean is this probability.
"""
SETTINGS = """
chains: 8
draws: 2000   # kept for each chain
seed: 1       # leave it out for other draws each time

# mhcli chooses and tunes the kernels. To choose your own ('mhcli kernels' lists them):
# proposal: {kind: random_walk, scale: 0.5}

# To go on past `draws` until these goals are met or the time is spent:
# until: {ess: 4000, rhat: 1.01, seconds: 60}
"""


def example_spec() -> str:
    return _HEADER + _EXAMPLE + SETTINGS


def path_from(spec: str, path: str) -> str:
    """A file as the spec at `spec` is to name it: relative to its folder, unless the path was absolute."""
    if os.path.isabs(path):
        return path
    try:
        relative = os.path.relpath(os.path.realpath(path), os.path.realpath(os.path.dirname(spec)))
    except ValueError:  # on another drive
        return os.path.realpath(path)
    return relative.replace(os.sep, "/")


def quoted(text: str) -> str:
    """In a form that YAML and Python read alike. Curly quotes and dashes are escaped, as a spec straightens them."""
    kept = (c if c.isalnum() else json.dumps(c)[1:-1] if ord(c) < 2**16 else f"\\U{ord(c):08x}" for c in text)
    return f'"{"".join(kept)}"'
