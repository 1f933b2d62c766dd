"""A Stan program with the sampler's defaults: run_stan.py stanli|diag|low_rank PROGRAM DATA SEED OUTPUT.

`stanli` is that package's own NUTS. The other two are nutpie's, with that metric, on stanli's gradients. nutpie has no
public way to take those, which is why requirements-stan.txt pins both.
"""

import json
import os
import sys
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import stanli

CHAINS = 4
Sampling = Callable[[], dict[str, np.ndarray]]


def own_nuts(program: str, data: str, seed: int) -> Sampling:
    model = stanli.Model(stan_file=program, data=data)

    def sample() -> dict[str, np.ndarray]:
        fit = model.sample(chains=CHAINS, seed=seed, refresh=0)
        return {name: fit.draws(name) for name in fit.variables}

    return sample


def nutpies(metric: str, program: str, data: str, seed: int) -> Sampling:
    import nutpie
    from nutpie import _lib, compile_stan

    text = Path(program).read_text()
    # stanli's one library learns which program it is from a reserved key of the data.
    manifest = {"name": Path(program).stem, "mir": stanli.stan_to_mir(text), "build_id": stanli.build_id()}
    payload = json.dumps({**json.loads(Path(data).read_text()), "__stanli": manifest})
    library = _lib.StanLibrary(stanli._runtime_lib_path())
    bound = _lib.StanModel(library, {}, {}, {}, seed, payload, None)
    model = compile_stan.CompiledStanModel(code=text, data=None, library=library, model=bound, dims={}, _coords={})
    options = {"chains": CHAINS, "cores": os.cpu_count(), "save_warmup": False, "progress_bar": False}

    def sample() -> dict[str, np.ndarray]:
        posterior = nutpie.sample(model, seed=seed, adaptation=metric, **options).posterior
        return {name: posterior[name].to_numpy() for name in posterior.data_vars}

    return sample


if __name__ == "__main__":
    method, program, data, seed, output = sys.argv[1:]
    sampling = own_nuts(program, data, int(seed)) if method == "stanli" else nutpies(method, program, data, int(seed))
    began = time.perf_counter()
    draws = sampling()
    np.savez(output, _seconds=time.perf_counter() - began, **draws)
