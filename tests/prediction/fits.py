"""Fits whose draws are known exactly, and what `predict` makes of them."""

import numpy as np
from scipy import stats

from mhcli.draws import Draws
from mhcli.model.model import Model
from mhcli.prediction.predictive import posterior_predictive, prior_predictive
from mhcli.spec import Data, load_spec


class Fitted:
    """Each parameter has one value in all the draws, unless it is given a leading axis of that many."""

    def __init__(self, target, data, count=4, functions=None, **parameters):
        listed = {key: np.asarray(value).tolist() for key, value in data.items()}
        self.model = Model(load_spec({"target": target, "data": listed, "functions": functions}), allow_code=True)
        shapes = {name: self.model.variables[name].shape for name in parameters}
        arrays = {name: np.broadcast_to(value, (count, *shapes[name]))[None] for name, value in parameters.items()}
        self.draws = Draws({name: array.astype(float) for name, array in arrays.items()})

    def predict(self, prior=False, **columns):
        new = Data()
        new.add_arrays({key: np.asarray(value) for key, value in columns.items()}, "new")
        if prior:
            found = prior_predictive(self.model, self.draws.draws, 1, new=new)
        else:
            found = posterior_predictive(self.model, self.draws, "fit", 1, new=new if columns else None)
        self.notes = " ".join(found.notes)
        return {name: array[0] for name, array in found.draws.variables.items()}


def assert_normal(sample, mean, sd):
    assert stats.kstest(sample, stats.norm(mean, sd).cdf).pvalue > 1e-4


def assert_mvnormal(sample, mean, cov):
    """Each whitened coordinate, and their sum, which a wrong correlation would spread wrongly."""
    white = np.linalg.solve(np.linalg.cholesky(cov), (sample - mean).T)
    for each in [*white, white.sum(axis=0) / np.sqrt(len(white))]:
        assert_normal(each, 0, 1)
