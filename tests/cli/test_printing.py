import random

from bumpless.cli import printing


def test_a_table_padded_for_a_pipe_is_the_one_that_rich_lays_out():
    draw, padded = random.Random(1), 0
    simple = [x for x in map(chr, range(0x2300)) if printing._SIMPLE_CELL.fullmatch(x)]
    words = ["", "a b", " lead", "trail ", "two\nlines", "a\tb", "温度", "e\u0301", "[bold]", "x" * 95]
    words += ["".join(simple[at : at + 30]) for at in range(0, len(simple), 30)]
    for _ in range(150):
        count = draw.randint(1, 3)
        header = draw.choices(words, k=count) if draw.random() < 0.7 else [""] * count
        rows = [[(word, "red") for word in draw.choices(words, k=count)] for _ in range(2)]
        numeric = draw.choices([True, False], k=count)
        if lines := printing._padded(header, rows, numeric):
            padded += 1
            rendered = printing._rendered(header, rows, numeric)
            assert [line.rstrip() for line in lines] == [line.rstrip() for line in rendered]
    assert 50 < padded < 140
