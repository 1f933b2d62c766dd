"""Random discrete networks with zeros in their tables, and their marginals by listing every state in NumPy.

`python -m tests.auto.networks FIRST LAST [BLOCKS]` runs those seeds, under `auto` or with a Gibbs block for each node.
"""

import sys
import warnings
from collections import Counter
from dataclasses import dataclass

import numpy as np
from scipy import stats

import mhcli
from mhcli.diagnostics.summary import summarise

GRID = (np.arange(40) + 0.5) / 40


@dataclass
class Network:
    spec: dict
    # For each node that is not observed, the probability of each value.
    marginals: dict
    likeliest: dict

    @property
    def by_node(self):
        """With a Gibbs block for each node, and all chains in one state, so that R-hat cannot see a lock."""
        blocks = [{"update": name, "proposal": "gibbs"} for name in self.marginals]
        return self.spec | {"blocks": blocks, "init": self.likeliest, "burn_in": 300}


def _table(generator, shape):
    """Rows that are plain, that have zeros, that are certain, or nearly."""
    table, style = generator.dirichlet(np.ones(shape[-1]), shape[:-1]), generator.integers(4) if shape[:-1] else 0
    chosen = np.eye(shape[-1])[generator.integers(shape[-1], size=shape[:-1])]
    table = [table, table * np.maximum(chosen, generator.random(shape) < 0.5), chosen, chosen + 1e-7 * table][style]
    return table / table.sum(axis=-1, keepdims=True)


def network(seed):
    generator = np.random.default_rng(seed)
    sizes = generator.integers(2, 5, generator.integers(2, 8))
    # The last axis is a continuous weight u, which a table may mix two others by.
    *x, u = np.meshgrid(*map(np.arange, sizes), GRID, indexing="ij", sparse=True)
    mass, lines, data, truth, has_weight = np.ones([*sizes, len(GRID)]), [], {}, [], False
    for k, size in enumerate(sizes):
        parents = np.sort(generator.permutation(k)[: generator.integers(1, 4)])
        tables = [_table(generator, (*sizes[parents], size)) for _ in range(2)]
        at, index = (*(x[j] for j in parents), x[k]), "".join(f"x{j}, " for j in parents) + ":"
        data[f"P{k}"] = tables[0]
        if generator.random() < 0.12:
            data[f"Q{k}"], has_weight = tables[1], True
            lines.append(f"x{k} ~ categorical(u * P{k}[{index}] + (1 - u) * Q{k}[{index}])")
            mass = mass * (u * tables[0][at] + (1 - u) * tables[1][at])
        else:
            lines.append(f"x{k} ~ categorical(P{k}[{index}])")
            mass = mass * tables[0][at]
        truth.append(generator.choice(size, p=tables[0][tuple(truth[j] for j in parents)]))
    lines += ["u ~ uniform(0, 1)"] * has_weight
    for k in generator.permutation(len(sizes))[: generator.integers(len(sizes) - 1)]:
        data[f"x{k}"], mass = truth[k], mass * (x[k] == truth[k])
    hidden = [k for k in range(len(sizes)) if f"x{k}" not in data]
    a, b = generator.permutation(hidden)[:2]
    match generator.integers(7):
        case 0:
            lines.append(f"require x{a} + x{b} == {truth[a] + truth[b]}")
            mass = mass * (x[a] + x[b] == truth[a] + truth[b])
        case 1:
            lines.append(f"require (x{a} * x{b} + x{a}) % 2 == {(truth[a] * truth[b] + truth[a]) % 2}")
            mass = mass * ((x[a] * x[b] + x[a]) % 2 == (truth[a] * truth[b] + truth[a]) % 2)
        case 2:
            data["y"] = truth[a] - truth[b] + 0.01
            lines.append(f"y ~ normal(x{a} - x{b}, 0.02)")
            mass = mass * stats.norm.pdf(data["y"], x[a] - x[b], 0.02)
        case 3:
            data |= {"y": generator.normal(), "S": 10 ** generator.uniform(-5, 1.5, sizes[a])}
            lines += [f"c ~ normal(0, S[x{a}])", "y ~ normal(c, 0.5)"]
            mass = mass * stats.norm.pdf(data["y"], 0, np.hypot(data["S"][x[a]], 0.5))
        case 4:
            data["y"] = truth[a] + truth[b] + generator.normal()
            lines += [f"c ~ normal(x{a} + x{b}, 0.001)", "y ~ normal(c, 1)"]
            mass = mass * stats.norm.pdf(data["y"], x[a] + x[b], np.hypot(0.001, 1))
    mass = mass / mass.sum()
    marginals = {f"x{k}": np.moveaxis(mass, k, 0).reshape(sizes[k], -1).sum(axis=1) for k in hidden}
    mode = np.unravel_index(mass.argmax(), mass.shape)
    return Network({"target": lines, "data": data, "seed": seed}, marginals, {f"x{k}": int(mode[k]) for k in hidden})


def outcome(seed, by_node=False):
    """A run that passes is right or wrong. One that fails is an alarm if it is right and only a lock is blamed."""
    made = network(seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        draws = mhcli.run(made.by_node if by_node else made.spec)
    is_right = True
    for name, expected in made.marginals.items():
        batches = (np.asarray(draws.variables[name]).reshape(32, -1, 1) == np.arange(len(expected))).mean(axis=1)
        error = batches.std(axis=0, ddof=1) / np.sqrt(len(batches))
        is_right &= bool((abs(batches.mean(axis=0) - expected) < 5 * error + 0.01).all())
    if problems := summarise(draws).problems:
        if all(max(each) > 1 - 1e-3 for each in made.marginals.values()):
            return "certain"
        return "alarm" if is_right and all(each.code == "locked" for each in problems) else "failed"
    return "right" if is_right else "wrong"


if __name__ == "__main__":
    counts = Counter()
    for seed in range(int(sys.argv[1]), int(sys.argv[2])):
        counts[found := outcome(seed, by_node=len(sys.argv) > 3)] += 1
        if found not in ("right", "certain"):
            print(seed, found, flush=True)
    print(dict(counts))
