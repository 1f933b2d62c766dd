"""Imports run one way, in the order that docs/architecture.md lists. Lazy imports and those for typing count too."""

import ast
import re
from graphlib import TopologicalSorter
from pathlib import Path

ROOT = Path(__file__).parents[1]
FILES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in (ROOT / "mhcli").rglob("*.py")
}
PACKAGES = {path.parent.name for path in (ROOT / "mhcli").glob("*/__init__.py")}
_TABLE = (ROOT / "docs/architecture.md").read_text(encoding="utf-8").split("## Packages")[1].split("\n## ")[0]
LISTED = [name for cell in re.findall(r"(?m)^\| (`.*?) \|", _TABLE) for name in re.findall(r"`(\w+)`", cell)]
# The modules beside the packages: those that all may import, and those that may import all. "" is mhcli itself.
ORDER = [
    "version",
    "arrays",
    "cores",
    "limits",
    "text",
    "layout",
    "errors",
    "guard",
    *LISTED,
    "notebook",
    "api",
    "",
    "__main__",
]


def imports_of(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            names = (f"{node.module}.{alias.name}" for alias in node.names)
            yield from (name if name in FILES else node.module for name in names)


IMPORTS = {name: set(imports_of(path)) for name, path in FILES.items()}


def package_of(module):
    return f"{module}.".split(".")[1]


def test_the_page_lists_every_package():
    assert sorted(LISTED) == sorted(PACKAGES)


def test_each_package_imports_only_from_those_above_it():
    upward = [
        (module, other)
        for module, others in IMPORTS.items()
        for other in others & FILES.keys()
        if ORDER.index(package_of(other)) > ORDER.index(package_of(module))
    ]
    assert not upward


def test_no_files_outside_jit_import_each_other_in_a_circle():
    graph = {module: others for module, others in IMPORTS.items() if package_of(module) != "jit"}
    assert set(TopologicalSorter(graph).static_order()) >= graph.keys()


def test_only_jit_imports_llvmlite():
    users = {module for module, others in IMPORTS.items() if any(each.startswith("llvmlite") for each in others)}
    assert {package_of(module) for module in users} == {"jit"}


def test_the_tests_mirror_the_packages():
    assert {path.parent.name for path in (ROOT / "tests").glob("*/test_*.py")} == PACKAGES | {
        "api",
        "configs",
        "docs",
        "random_models",
    }
