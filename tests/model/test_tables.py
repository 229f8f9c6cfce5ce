import numpy as np
import pytest

from bumpless.model import tables
from bumpless.model.errors import InputError

CLEAN = "output,u1,u2\ny1,1.125,-0.5\ny2,2e-3,4\n"
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8", row_labels=True):
        (tmp_path / "t.csv").write_bytes(text.encode(encoding))
        return tables.read_table(tmp_path / "t.csv", row_labels=row_labels)

    return read


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    "text",
    [
        CLEAN,
        EUROPEAN,
        "sep=;\r\n" + EUROPEAN.replace("\n", "\r\n"),
        "Gains, from step tests;;\n;;\n" + EUROPEAN + ";;\n",
        "Gains, from step tests\n" + CLEAN,
        "Gains,2024\n" + CLEAN,
        "Gains, from step tests, March\n\n" + CLEAN,
        "# a comment, with, commas\n" + CLEAN + "# the end\n",
        CLEAN.replace("\n", "\n\n"),
        CLEAN.replace("\n", ",,\n"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", "   "),
        CLEAN.replace(",", " , "),
        CLEAN.replace("-", "\N{MINUS SIGN}"),
        CLEAN.replace("output", ""),
        CLEAN.replace("output,", ""),
        CLEAN.replace("u2\n", "u2\n,[%],[kg/h]\n"),
        ",output,u1,u2\n,y1,1.125,-0.5\n,y2,2e-3,4\n",
        '"output","u1","u2"\n"y1","1,125","-0,5"\n"y2","2E-03","4"\n',
    ],
)
def test_every_way_of_saving_reads_alike(read, text, encoding):
    table = read(text, encoding)
    assert (table.columns, table.rows) == (("u1", "u2"), ("y1", "y2"))
    assert table.values.tolist() == [[1.125, -0.5], [0.002, 4]]


@pytest.mark.parametrize(
    "text",
    [
        "t;v\n0;1.234,5\n1;2.000\n",
        't,v\n0,"1,234.5"\n1,"2,000"\n',
        "0;1 234,5\n1;2\xa0000\n",
        "# t v\n0 1234.5\n1 2e3\n",
    ],
)
def test_a_series_with_thousands(read, text):
    np.testing.assert_array_equal(read(text, row_labels=False).values, [[0, 1234.5], [1, 2000]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "it is empty"),
        ("output,u1\n", "no row of numbers"),
        ("y1,1,2\ny2,3,4\n", "no header above line 1"),
        ("u1,u2\n1,2\n3,4\n", "first column of row names"),
        (CLEAN.replace("1.125", ""), r'line 2 \(row "y1"\), column "u1": the cell is empty'),
        (CLEAN.replace("1.125,-0.5", ","), 'row "y1".*empty'),
        (CLEAN.replace(",4", ""), 'row "y2".*"u2".*empty'),
        (CLEAN.replace("1.125,-0.5", "NaN,#DIV/0!"), '"NaN" is not a finite number'),
        (CLEAN.replace("1.125,-0.5", "high,low"), "lines 1 and 2 both look like the header"),
        (CLEAN.replace("4", "1e999"), "not a finite number"),
        (CLEAN.replace("y1", ""), "line 2 has no name"),
        (CLEAN.replace("y2", ""), "line 3 has no name"),
        (CLEAN.replace("y2", "#2 tank"), 'line 3 .* "#"'),
        (CLEAN.replace("u1", ""), "column 2 has no name"),
        (CLEAN.replace(",u2", ""), "2 values for 1 named"),
        (CLEAN.replace(".", ","), "4 values for 2 named"),
        ('output,u1\ny1,"1,234"\n', "decimals or thousands"),
        ("output;u1;u2\ny1;1.234;0,5\n", "decimals or thousands"),
    ],
)
def test_what_cannot_be_read_is_named(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_the_size_is_limited(read, monkeypatch):
    monkeypatch.setattr(tables, "MAX_CELLS", 8)
    with pytest.raises(InputError, match="limit of 8 cells"):
        read(CLEAN)
