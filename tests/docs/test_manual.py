"""A reader can find their way: the README's commands work, its index is complete, and no link is dead."""

import re
import shlex
import shutil
from pathlib import Path

import pytest

from tests.cli.shell import Shell

ROOT = Path(__file__).parents[2]
README = (ROOT / "README.md").read_text(encoding="utf-8")
PAGES = [ROOT / "README.md", *ROOT.glob("docs/*.md"), ROOT / "benchmarks/README.md", ROOT / "configs/data/README.md"]


def anchors(page):
    headings = re.findall(r"(?m)^#+ (.*)", page.read_text(encoding="utf-8"))
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
        target = page.parent / file if file else page
        assert target.exists() and (not anchor or anchor in anchors(target)), (file, anchor)


def test_the_readme_lists_every_page():
    assert all(f"(docs/{page.name})" in README for page in ROOT.glob("docs/*.md"))


@pytest.mark.parametrize(
    "term", ["random effect", "offset", "interaction", "MAP", "marginal likelihood", "posterior predictive"]
)
def test_the_readme_leads_from_a_usual_term_to_a_page_that_has_it(term):
    (page,) = re.findall(rf"(?m)^\| \[.*?\]\((.*?)\) \|.*{term}", README)
    assert term in (ROOT / page).read_text(encoding="utf-8")


def test_the_first_commands(tmp_path, monkeypatch, capsys):
    shutil.copytree(ROOT / "configs/data", tmp_path / "configs/data")
    monkeypatch.chdir(tmp_path)
    mhcli, commands = Shell(capsys), re.findall(r"(?m)^mhcli (\w+.*?)(?: +#.*)?$", README.split("\n## ")[0])
    printed = [mhcli(*shlex.split(command)) for command in commands]
    assert len(commands) == 3 and "Converged" in printed[1] and (tmp_path / "report.html").exists()


def test_the_listings_of_the_python_page(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {}
    for listing in re.findall(r"```python\n(.*?)```", (ROOT / "docs/python.md").read_text(encoding="utf-8"), re.DOTALL):
        exec(listing, names)
        assert names["draws"]["b"].mean() == pytest.approx(59.7 / 30, abs=0.005)
    assert (tmp_path / "fit.png").exists()
