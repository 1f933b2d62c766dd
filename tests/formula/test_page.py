"""docs/formulas.md shows the spec that its command writes, and every family."""

import re
from pathlib import Path

from mhcli.formula.families import FAMILIES
from tests.formula.kit import written

ROOT = Path(__file__).parents[2]
PAGE = (ROOT / "docs/formulas.md").read_text(encoding="utf-8")


def test_the_spec_is_what_the_command_writes():
    data, formula = re.search(r"--data (\S+) --formula '(.*)'", PAGE).groups()
    written(formula, data=ROOT / data)
    text = re.sub(r"(?m)^data: .*", f'data: "{data}"', Path("fit.yaml").read_text(encoding="utf-8"))
    assert text.startswith(re.search(r"(?s)```yaml\n(.*?)```", PAGE)[1])


def test_the_table_lists_the_families():
    section = PAGE.split("## Families")[1].split("###")[0]
    assert re.findall(r"(?m)^\| `(\w+)` \|", section) == list(FAMILIES)
