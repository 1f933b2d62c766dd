"""A folder with a BUGS model and its data, for mhcli and for JAGS to read alike."""

import shutil
import subprocess

import numpy as np
import pytest

import mhcli
from benchmarks.bugs_examples import elements_of
from benchmarks.jags_script import Script, read_elements
from mhcli.bugs.translation import translate
from mhcli.model.model import Model
from mhcli.spec import load_spec
from tests.model.harness import memory_at, numpy_density

needs_jags = pytest.mark.skipif(shutil.which("jags") is None, reason="JAGS is not installed")


def r_dump(values):
    def literal(value):
        array = np.asarray(value, float)
        numbers = ", ".join(map(repr, array.ravel(order="F").tolist())).replace("nan", "NA")
        if array.ndim > 1:
            return f"structure(c({numbers}), .Dim = c({', '.join(map(str, array.shape))}))"
        return f"c({numbers})" if array.ndim else numbers

    return "".join(f'"{name}" <- {literal(value)}\n' for name, value in values.items())


class Case:
    """`text` is a whole file, or else the inside of the model's braces."""

    def __init__(self, folder, text, data=None, inits=None):
        self.folder, self.data, self.inits = folder, data or {}, inits or {}
        (folder / "model.bug").write_text(text if "model" in text else f"model {{\n{text}\n}}\n", encoding="utf-8")

    def _files(self, name, values):
        (self.folder / name).write_text(r_dump(values))
        return [self.folder / name] if values else []

    def translation(self):
        data, inits = (list(map(str, self._files(*each))) for each in (("data.R", self.data), ("inits.R", self.inits)))
        return translate(str(self.folder / "model.bug"), data, inits)

    def spec(self):
        (self.folder / "spec.yaml").write_text(self.translation().text, encoding="utf-8")
        return self.folder / "spec.yaml"

    def model(self):
        return Model(load_spec(self.spec()))

    def log_density(self, **point):
        """A value is NaN where it is no parameter."""
        model = self.model()
        assert {name for name, each in model.variables.items() if each.role in ("parameter", "missing")} == set(point)
        return float(numpy_density(model, memory_at(model, **point))[0])

    def draws(self, **options):
        return elements_of(mhcli.run(self.spec(), **options))

    def jags(self, monitors, draws=1, observed=None, modules=("glm", "mix", "msm", "dic")):
        """The draws of one chain, with the names that mhcli gives them."""
        data, inits = self._files("jags.R", self.data | (observed or {})), self._files("inits.R", self.inits)
        script = Script(self.folder / "model.bug", data, inits, monitors, draws // 10, draws, modules)
        (self.folder / "out_index.txt").unlink(missing_ok=True)
        log = subprocess.run(script.command(self.folder / "out_", 1), capture_output=True, text=True, check=False)
        assert (self.folder / "out_index.txt").exists(), log.stdout + log.stderr
        return {name.replace(".", "_"): values[None] for name, values in read_elements(self.folder / "out_").items()}

    def jags_log_density(self, **point):
        """With every node observed, the deviance is that of the whole joint density."""
        filled = {name: np.where(np.isnan(value), self.data.get(name, np.nan), value) for name, value in point.items()}
        return -0.5 * self.jags(["deviance"], observed=filled)["deviance"].item()
