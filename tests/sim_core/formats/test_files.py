"""Opening users' files within limits, and exporting text that stays text."""

import csv
import gzip
import io
import subprocess
import sys
import zipfile

import numpy as np
import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sim_core.errors import InputError
from sim_core.formats.detectors import read_measurements
from sim_core.formats.export import csv_chunks, unescape, write_csv
from sim_core.formats.text import read_bytes, read_text

ENTITY = b'<!DOCTYPE d [<!ENTITY a "aaaa">]><d>&a;</d>'


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_read_text(tmp_path, encoding, pack):
    (tmp_path / "file").write_bytes(pack("name = 'Süd'\r\nx\ry".encode(encoding)))
    assert read_text(tmp_path / "file") == "name = 'Süd'\nx\ny"


@pytest.mark.parametrize(
    ("data", "cause"),
    [(b"a\nS\xfcd", "line 2.*UTF-8"), (gzip.compress(b"abc", mtime=0)[:-6], "cut short"), (b"abc\0", "not text")],
)
def test_unreadable_text(tmp_path, data, cause):
    with pytest.raises(InputError, match="cannot be read"):
        read_text(tmp_path / "file")
    (tmp_path / "file").write_bytes(data)
    with pytest.raises(InputError, match=cause):
        read_text(tmp_path / "file")


def test_gzip_is_limited_by_its_unpacked_size():
    packed = gzip.compress(bytes(2**20))
    assert len(read_bytes(packed, "x", 2**20)) == 2**20
    with pytest.raises(InputError, match="limit of 1 MiB"):
        read_bytes(packed * 2, "x", 2**20)


@pytest.mark.parametrize(
    ("sheet", "cause"),
    [
        (b"<a>" + b" " * 2**21 + b"</a>", "unpacks to more than the limit"),
        (ENTITY, "XML entity"),
        (ENTITY.decode().encode("utf-16"), "XML entity"),
        (
            b'<worksheet xmlns="http://schemas.openxmlformats.org/spreadsheetml/2006/main"><sheetData>'
            b'<row r="999999999"><c r="A999999999"><v>1</v></c></row></sheetData></worksheet>',
            "more cells than the limit",
        ),
    ],
    ids=["large", "entity", "entity in UTF-16", "far cell"],
)
def test_workbook_limits(sheet, cause):
    openpyxl.Workbook().save(plain := io.BytesIO())
    with zipfile.ZipFile(plain) as source, zipfile.ZipFile(data := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as out:
        for name in source.namelist():
            out.writestr(name, sheet if name.endswith("sheet1.xml") else source.read(name))
    with pytest.raises(InputError, match=cause):
        read_measurements(data.getvalue(), max_bytes=2**20)


def test_loop_output_expands_no_entity():
    with pytest.raises(InputError, match="XML entity"):
        read_measurements(ENTITY)


def test_numbers_stay_numbers_and_formulas_become_text(tmp_path):
    row = ["=1+1", "-4#0", "-4", -4, -0.5, np.float32(2), np.int64(-3), 1707807600.25, np.nan, None, "a,b"]
    write_csv(tmp_path / "out.csv", ["@name"], [row])
    assert (tmp_path / "out.csv").read_bytes() == b"'@name\n'=1+1,'-4#0,-4,-4,-0.5,2,-3,1707807600.25,,,\"a,b\"\n"


@given(st.text("=+-@'\t\r\n\",; a1"))
def test_exported_text_is_never_a_formula_and_reads_back(text):
    _, (cell, _) = csv.reader(io.StringIO("".join(csv_chunks(["a", "b"], [[text, 0]])), newline=""))
    assert not cell.lstrip().startswith(tuple("=+-@")) or float(cell) < 0
    assert unescape(cell) == text.replace("\r", "\n")


@pytest.mark.parametrize(
    ("modules", "heavy"),
    [("sim_core.formats.detectors, sim_core.formats.gmns", "numba"), ("adhocsim.commands.measurements", "numpy")],
)
def test_imports_stay_light(modules, heavy):
    subprocess.run([sys.executable, "-c", f"import sys, {modules}; assert {heavy!r} not in sys.modules"], check=True)
