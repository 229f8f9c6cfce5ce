"""How values are judged and shown, on a made-up paper."""

import math

import pytest

import bumpless as bl
from bumpless.papers import criteria
from bumpless.papers.records import NO_REASON, Curve, Plot
from bumpless.papers.reproduction import Reproduction
from bumpless.papers.worksheet import Worksheet, improvement, loops

TABLE = {
    "source": "Table 1",
    "title": "<b>gains</b>",
    "criterion": {"kind": "within", "percent": 10},
    "reasons": {"units": ["b |*"]},
    "published": "  | x | y\na |   | 1\nb | 2 | 4\n",
}
CONTENT = {
    "title": "Made up",
    "citation": "",
    "note": "",
    "reasons": {"units": "Other units."},
    "items": {"table": TABLE, "lost": {"source": "Table 2", "title": "lost", "note": "No data."}},
}


def paper_with(ay, bx, by, plots=()):
    sheet = Worksheet("made-up", CONTENT, None, lambda share: None)
    sheet.compare("table", lambda row, column: {"ay": ay, "bx": bx, "by": by}[row + column], plots)
    return sheet.finished()


@pytest.mark.parametrize(
    ("criterion", "published", "met", "missed"),
    [
        (criteria.same(), "trips", ["trips"], ["survives", 1.0]),
        (criteria.within(absolute=0.01), 0.26, [0.25, 0.27], [0.2701, math.nan, math.inf, "tripped"]),
        (criteria.within(absolute=1, percent=10), -100, [-111, -89], [-111.1, 100]),
        (criteria.improvement(percent=10), 50, [45, 55], [44, 56, math.nan]),
        (criteria.improvement(percent=10), -900, [-1000, -800], [-1001]),
        (criteria.sign(), -0.3, [-1e-9, -50], [0, 0.3, math.nan]),
        (criteria.sign(dead_band=5), 4, [-5, 0], [5.1, -6, math.nan]),
    ],
)
def test_criteria(criterion, published, met, missed):
    assert all(criterion.is_met(published, ours) for ours in met)
    assert not any(criterion.is_met(published, ours) for ours in missed)


def test_verdicts_follow_from_our_values_alone():
    verdicts = [paper_with(*ours)["table"].verdict for ours in ((1, 2.1, 4), (1, 3, 4), (0, 0, 0))]
    assert verdicts == ["reproduces", "partly", "differs"]
    assert paper_with(1, 2, 4)["lost"].verdict == "not computed"


def test_a_reason_goes_only_to_a_value_that_differs_and_that_it_names():
    item = paper_with(9, 9, 4)["table"]
    assert [value.reason for value in item.values] == [None, "Other units.", None]
    assert item.reasons == ["Other units.", NO_REASON]
    assert item.columns == ("x", "y")
    assert (item["A"].ours, item["b", "y"].reproduces) == (9, True)
    with pytest.raises(bl.InputError, match="unknown column"):
        item["b"]


def test_a_table_cannot_be_left_out_in_silence():
    with pytest.raises(KeyError):
        Worksheet("made-up", CONTENT, None, print).finished()


def test_improvements_and_loops():
    assert improvement(1, 4) == 75
    assert improvement("tripped", 4) == improvement(1, "tripped") == "tripped"
    assert loops([("y1", "u10"), ("y5", "u2")]) == "y5:u2, y1:u10"


def test_the_report_shows_differences_and_keeps_text_plain(tmp_path):
    plot = Plot("Figure 1: $x$", "time", [Curve("run", [1, 10], [0, 1], tripped=True)], logarithmic_x=True)
    Reproduction((paper_with(1, 3, 4, [plot]),)).report(tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text(encoding="utf-8")
    assert "&lt;b&gt;gains" in page and "<b>gains" not in page
    assert page.count('<td class="bad">') == page.count("<img") == 1
    assert "3 [1]" in page and "[1] Differs. Other units." in page and "No data." in page
