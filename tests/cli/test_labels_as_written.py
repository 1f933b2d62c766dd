"""Labels in any script reach tables, files and plots as they were written."""

import base64
import csv
import re
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure

from mhcli.layout import width_of
from mhcli.plots.fonts import add_fonts
from mhcli.text import printable
from tests.cli.shell import Shell, write_spec

LABELS = ["New\u00a0York", "山田\u3000太郎", "می\u200cرود", "👩\u200d🔬"]


@pytest.fixture
def mhcli(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    return Shell(capsys)


def test_spaces_and_joiners_are_written_as_they_are(mhcli):
    target = ["a[k] ~ normal(0, 1) for k in levels(g)", "y ~ normal(a[g], 1)"]
    table = mhcli("run", write_spec("m.yaml", target, {"g": LABELS, "y": [1, 2, 3, 4]}))
    rows = csv.reader(Path("draws.summary.csv").read_text(encoding="utf-8").splitlines())
    assert {f"a[{label}]" for label in LABELS} <= {row[0] for row in rows}
    assert all(label in table for label in LABELS)


@pytest.mark.parametrize("character", ["\x1b", "\x9b", "\n", "\u2028", "\u202e", "\u2066", "\ud800", "\uffff"])
def test_what_steers_a_terminal_or_breaks_xml_is_spelt_out(character):
    assert printable(f"a{character}b").isascii() and printable(character).startswith("\\")


def test_joiners_and_vowel_signs_take_no_column():
    assert [width_of(text) for text in ("a\u200cb", "山\u3000", "e\u0301", "กิ")] == [2, 4, 1, 1]


def test_a_letter_that_no_font_has_gets_a_note(mhcli):
    x = np.random.default_rng(1).normal(size=(4, 500))
    np.savez("odd.npz", **{"a\U0010fffd": x})
    np.savez("plain.npz", **{"Genève\u3000β": x})
    mhcli("plot", "trace", "odd.npz")
    assert mhcli.err.count("no font here has \U0010fffd") == 1
    mhcli("plot", "trace", "plain.npz")
    assert "font" not in mhcli.err
    # In the report, the reader's browser sets the words.
    drawing = re.search(r"svg\+xml;base64,([^\"]*)", mhcli("report", "odd.npz", "-o", "-"))[1]
    assert ">a\U0010fffd</text>" in base64.b64decode(drawing).decode() and "font" not in mhcli.err


@pytest.mark.filterwarnings("error")
def test_a_letter_is_taken_from_another_font(tmp_path):
    figure = Figure()
    figure.suptitle("\u210a")  # matplotlib's STIX fonts have it, and DejaVu Sans has not
    add_fonts(figure)
    assert len(figure.texts[0].get_fontfamily()) == 2
    figure.savefig(tmp_path / "p.png")
