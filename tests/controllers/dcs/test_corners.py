"""A linear model says so when a slope does not tell whether a loop is stable."""

import warnings

import pytest

import bumpless as bl

LOOP = bl.Loop(cv="y3", mv="q", kc=1, ti=5)


def through(formula):
    return bl.Structure(blocks=[LOOP, bl.Formula(output="u3", formula=formula)])


@pytest.mark.parametrize(
    ("structure", "doubt"),
    [
        (through("if(q > 50, 50 + 3 * (q - 50), q)"), "corner"),
        (through("max(q, 50 + 3 * (q - 50))"), "corner"),
        (through("50 + q - clip(q, -1, 1)"), "flat"),
        (
            bl.Structure(
                blocks=[
                    LOOP.replace(cv="m", mv="u3"),
                    bl.Formula(output="m", formula="y3 - clip(y3, 45, 55)"),
                ]
            ),
            "flat",
        ),
    ],
)
def test_a_corner_or_a_flat_region_is_reported(lags, structure, doubt):
    with pytest.warns(UserWarning, match=f"uncertain: .*{doubt}"):
        assert bl.design.linearise(lags, structure).stable
    scenarios = [{"name": "rest", "duration": 5}]
    campaign = bl.Campaign(
        plant=lags, structure="s", structures={"s": structure}, scenarios=scenarios, faults=[], seeds=1
    )
    [verdict] = bl.validate(campaign, workers=1).candidates
    assert any("uncertain" in text and doubt in text for text in verdict.warnings)


@pytest.mark.parametrize("formula", ["min(q, 60)", "q^2 / 50", "q + max(d, 0)", "q + max(y1 - 70, 0)"])
def test_a_smooth_path_is_not(lags, formula):
    with warnings.catch_warnings(action="error"):
        assert bl.design.linearise(lags, through(formula)).stable
