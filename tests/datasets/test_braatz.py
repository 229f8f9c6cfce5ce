import numpy as np
import pytest

import bumpless as bl
from bumpless.datasets.braatz import COLUMNS


def samples(count):
    return np.random.default_rng(1).normal(1, 0.01, (count, 52)) * np.logspace(-1, 3, 52)


@pytest.mark.parametrize("count", [30, 52, 70])
@pytest.mark.parametrize("transposed", [False, True])
def test_either_orientation_gives_a_row_for_each_sample(tmp_path, count, transposed):
    values = samples(count)
    np.savetxt(tmp_path / "mine.dat", values.T if transposed else values, "%26.17e")
    frame = bl.read_braatz(tmp_path / "mine.dat")
    assert list(frame.columns) == ["sample", "time", *COLUMNS]
    np.testing.assert_array_equal(frame[list(COLUMNS)], values)


@pytest.mark.parametrize(
    ("name", "first_hour", "normal", "last_label"),
    [("d00", 0.05, 170, "normal"), ("D04_TE", 0.05, 160, "idv4"), ("d21", 1.05, 0, "xmv4 stuck")],
)
def test_a_public_name_gives_the_labels(tmp_path, name, first_hour, normal, last_label):
    np.savetxt(tmp_path / f"{name}.dat", samples(170))
    frame = bl.read_braatz(tmp_path / f"{name}.dat")
    assert (frame["time"][0], (~frame["faulty"]).sum(), frame["label"][169]) == (
        first_hour,
        normal,
        last_label,
    )


def test_a_spreadsheets_copy_is_read_by_its_header(tmp_path):
    values = samples(5)
    lines = [";".join(name.upper() for name in COLUMNS[::-1])]
    lines += [";".join(repr(x).replace(".", ",") for x in row[::-1]) for row in values.tolist()]
    (tmp_path / "copy.csv").write_text("\r\n".join(lines), encoding="utf-16")
    np.testing.assert_array_equal(bl.read_braatz(tmp_path / "copy.csv")[list(COLUMNS)], values)


def test_a_cut_or_narrow_file_is_refused(tmp_path):
    np.savetxt(tmp_path / "narrow.dat", samples(9)[:, :41])
    with pytest.raises(bl.InputError, match="9 rows of 41 numbers"):
        bl.read_braatz(tmp_path / "narrow.dat")
    np.savetxt(tmp_path / "cut.dat", samples(9))
    (tmp_path / "cut.dat").write_text((tmp_path / "cut.dat").read_text()[:-200])
    with pytest.raises(bl.InputError, match="line 9"):
        bl.read_braatz(tmp_path / "cut.dat")
