import gzip
import io
import zipfile

import pytest

from mhcli.errors import InputError
from mhcli.tables import check_archive, decode, read_bytes

TEXT = "site,größe\nZürich – Nord,1\n"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r", "\r\r\n"])
def test_encodings_and_line_ends_give_the_same_text(encoding, line_end):
    notes = []
    assert decode(TEXT.replace("\n", line_end).encode(encoding), "f", notes) == TEXT
    assert bool(notes) == (encoding == "cp1252")


def test_a_stray_byte_leaves_the_utf8_around_it_intact():
    assert decode("é,".encode() + b"\xe9", "f") == "é,é"


def test_accents_are_composed():
    assert decode("u\u0308".encode(), "f") == "ü"


@pytest.mark.parametrize(
    ("raw", "cause"),
    # A test's name holds its bytes, and parallel workers must agree on it, so the clock stays out of the header.
    [(gzip.compress(b"x", mtime=0), "gzip"), (b"abcdefgh\0ijklmnop", "binary"), (b"\xff\xfea", "damaged")],
)
def test_what_is_not_text_is_named(raw, cause):
    with pytest.raises(InputError, match=cause):
        decode(raw, "f")


def test_unreadable_paths_are_input_errors(tmp_path):
    (tmp_path / "data.csv").write_text("12345")
    with pytest.raises(InputError, match=r"no such file\n.*'data.csv'"):
        read_bytes(tmp_path / "dta.csv")
    with pytest.raises(InputError, match="directory"):
        read_bytes(tmp_path)
    with pytest.raises(InputError, match="limit"):
        read_bytes(tmp_path / "data.csv", limit=4)
    with pytest.raises(InputError, match="not a valid file name"):
        read_bytes("a\0b")


def test_standard_input(monkeypatch):
    monkeypatch.setattr("sys.stdin", io.TextIOWrapper(io.BytesIO(b"\xff\x00")))
    assert read_bytes("-") == b"\xff\x00"


def test_an_archive_is_judged_by_what_it_unpacks_to(monkeypatch):
    monkeypatch.setattr("mhcli.limits.ARCHIVE_BYTES", 1000)

    def archive(method):
        buffer = io.BytesIO()
        with zipfile.ZipFile(buffer, "w", method) as writer:
            writer.writestr("zeros", bytes(1_000_000))
        return zipfile.ZipFile(buffer)

    check_archive(archive(zipfile.ZIP_STORED), "f")
    with pytest.raises(InputError, match="unpacks"):
        check_archive(archive(zipfile.ZIP_DEFLATED), "f")
