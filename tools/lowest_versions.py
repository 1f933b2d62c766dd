"""Print the lower bounds of mhcli and its extras as pip constraints, for `make lowest`."""

import re
import tomllib
from pathlib import Path

NOT_FOR_USERS = ("bench", "dev")


def pins(project: dict) -> list[str]:
    extras = [each for name, each in project["optional-dependencies"].items() if name not in NOT_FOR_USERS]
    requirements = [requirement for group in (project["dependencies"], *extras) for requirement in group]
    bounds = (re.match(r"([\w-]+)(?:\[.*\])?>=([\d.]+)", requirement) for requirement in requirements)
    return [f"{bound[1]}=={bound[2]}" for bound in bounds if bound]


if __name__ == "__main__":
    print(*pins(tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]), sep="\n")
