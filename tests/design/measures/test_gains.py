import numpy as np
import pytest

from bumpless import InputError
from bumpless.design import Gains, load_gains

GAINS = Gains(
    [[1, 2], [3, 4]],
    [[5], [6]],
    outputs="xmeas7,level",
    inputs="xmv1,xmeas21.sp",
    aliases={"Reactor pressure": "xmeas7"},
)


def test_any_spelling_selects():
    for spelling in ("XMEAS(7)", "xme(7)", "reactor_pressure"):
        assert GAINS.paired([(spelling, "xme(21)sp"), ("LEVEL", "XMV(1)")]).G.tolist() == [[2, 1], [4, 3]]


def test_scaling_divides_rows_and_multiplies_columns_once():
    scaled = GAINS.scaled({"level": 2, "xmv1": 10, "d1": 3}).scaled()
    assert (scaled.G.tolist(), scaled.D.tolist()) == ([[10, 2], [15, 2]], [[15], [9]])


def test_a_file_keeps_every_digit_and_holds_no_formula(tmp_path):
    gains = Gains(
        [[1 / 3, 1.125], [-1e-9, 2]], [[np.pi], [0]], outputs=["=1+1", "#2, top"], inputs=["-u", "@v"]
    )
    gains.to_csv(tmp_path / "g.csv")
    assert "\n'=1+1," in (tmp_path / "g.csv").read_text()
    again = load_gains(tmp_path / "g.csv", "D1")
    assert (again.signals, again.G.tolist(), again.D.tolist()) == (
        gains.signals,
        gains.G.tolist(),
        gains.D.tolist(),
    )


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: Gains(np.eye(2), outputs="y1,Y1"), '"Y1" appears twice'),
        (lambda: Gains([[np.nan]]), "from u1 to y1"),
        (lambda: Gains([[1j]]), "real numbers"),
        (lambda: Gains(np.ones((1, 501))), "limit of 500"),
        (lambda: GAINS.paired("xmv1:level"), "xmv1 is an input"),
        (lambda: GAINS.paired("level:xmv1,xmeas7:xmv1"), "xmv1 is in two pairs"),
        (lambda: GAINS.paired("level-xmv1"), "OUTPUT:INPUT"),
        (lambda: GAINS.select("levle"), 'did you mean "level"'),
        (lambda: GAINS.scaled({"level": 0}), "scale of level"),
    ],
)
def test_bad_input_is_named(attempt, message):
    with pytest.raises(InputError, match=message):
        attempt()


def test_a_row_of_totals_is_not_taken_for_an_output(tmp_path):
    (tmp_path / "g.csv").write_text("output,u1\ny1,1\ny2,2\nTotal,3\n")
    with pytest.raises(InputError, match="looks like a sum"):
        load_gains(tmp_path / "g.csv")


def test_a_damaged_file_is_refused_or_keeps_its_other_rows(tmp_path):
    generator, path = np.random.default_rng(5), tmp_path / "gains.csv"
    lines = [b"output,u1,u2,d1", b"y1,0.5,-1.25,3", b"y2,2e-1,4,0.75", b"y3,-6,0.125,1", b"y4,7,8.5,-9"]
    path.write_bytes(b"\n".join(lines))
    clean, outcomes = load_gains(path), set()
    for _ in range(600):
        damaged, hit = list(lines), generator.integers(len(lines))
        start, lost = generator.integers(len(lines[hit])), generator.integers(4)
        junk = bytes(generator.choice(list(b',;\t "#.-e0x\n\x00\xff'), generator.integers(3)).tolist())
        damaged[hit] = lines[hit][:start] + junk + lines[hit][start + lost :]
        if damaged[hit].lstrip().startswith(b"#"):  # a comment, which is rightly passed over
            continue
        path.write_bytes(b"\n".join(damaged))
        try:
            read = load_gains(path)
        except InputError as error:
            outcomes.add("gains.csv" in str(error))
            continue
        outcomes.add("read")
        assert read.G.shape == clean.G.shape, damaged
        whole = [row for row in range(4) if row != hit - 1]
        assert (read.G[whole] == clean.G[whole]).all(), damaged
    assert outcomes == {"read", True}
