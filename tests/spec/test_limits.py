"""Small files that ask for vast work are refused, in a process with little memory and little CPU time."""

import io
import subprocess
import sys
import zipfile

import numpy as np
import pytest

CAPPED = """
import os, resource, sys
os.environ["OPENBLAS_NUM_THREADS"] = "1"
resource.setrlimit(resource.RLIMIT_AS, (2**30, 2**30))
resource.setrlimit(resource.RLIMIT_CPU, (30, 30))
from mhcli.errors import InputError
from mhcli.spec import load_data, load_spec
for path in sys.argv[1:]:
    try:
        load_spec(path) if path.endswith(".yaml") else load_data([path])
        print("accepted")
    except InputError as error:
        print(error.message)
"""


def npz(shape, claimed_size=None):
    member, buffer = io.BytesIO(), io.BytesIO()
    np.lib.format.write_array_header_1_0(member, {"descr": "<f8", "fortran_order": False, "shape": shape})
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr("x.npy", member.getvalue())
        archive.infolist()[0].file_size = claimed_size or len(member.getvalue())
    return buffer.getvalue()


ALIASES = "a0: &a0 [1, 1]\n" + "".join(f"a{k + 1}: &a{k + 1} [{f'*a{k}, ' * 9}1]\n" for k in range(20))
CASES = {
    "aliases.yaml": (ALIASES, "with its aliases expanded"),
    "text_aliases.yaml": (f"a: &a {'x' * 100_000}\nb: [{'*a, ' * 10_000}]", "with its aliases expanded"),
    "deep.yaml": ("a: " + "[" * 100_000, "nested deeper"),
    "deep_aliases.yaml": ("a0: &a0 1\n" + "".join(f"a{k + 1}: &a{k + 1} [*a{k}]\n" for k in range(999)), "nested"),
    "long.yaml": ("#" * (2**24 + 1), "limit of 16 MB"),
    "deep.json": ('{"a": ' + "[" * 100_000, "nested"),
    "records.json": ("[" + ",".join(f'{{"k{k}": 1}}' for k in range(10_000)) + "]", "limit of 50,000,000"),
    "range.R": ("x <- 1:1e12", "limit of 50,000,000"),
    "fill.R": ("x <- matrix(0, 1e6, 1e6)", "limit of 50,000,000"),
    "deep.R": ("x <- " + "c(" * 10_000, "nested deeper"),
    "wide_text.csv": ("t\n" + "x" * 100_000 + "\n" + "a\n" * 10_000, "column of text"),
    "shape.npz": (npz((10**6, 10**6)), "limit of 50,000,000"),
    "short.npz": (npz((40_000_000,)), "shorter than its shape"),
    "bomb.npz": (npz((1,), claimed_size=2**31), "unpacks"),
}


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the cap on memory")
def test_each_is_refused_with_its_limit(tmp_path):
    for name, (content, _) in CASES.items():
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    paths = [str(tmp_path / name) for name in CASES]
    done = subprocess.run([sys.executable, "-c", CAPPED, *paths], capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    for (name, (_, cause)), message in zip(CASES.items(), done.stdout.splitlines(), strict=True):
        assert cause in message, name
