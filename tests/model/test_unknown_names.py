import pytest

import bumpless as bl
from bumpless.model.errors import unknown


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"disturbances": [{"name": "idv29"}]}, '"idv29"; the valid range is idv1 to idv28'),
        ({"disturbances": [{"name": "IDV(0)"}]}, "the valid range is idv1 to idv28"),
        ({"faults": [{"kind": "stuck", "target": "xmv13"}]}, "the valid range is xmv1 to xmv12"),
        ({"faults": [{"kind": "sensor_loss", "target": "xmeas0"}]}, "the valid range is xmeas1 to xmeas41"),
        ({"structures": {"a": {"loops": [{"cv": "xmeas7", "mv": "xmv13", "kc": 1}]}}}, "xmv1 to xmv12"),
        ({"mode": 9}, 'mode "9"; the valid range is 1 to 6; or choose base'),
        ({"mode": "mode 9"}, "the valid range is 1 to 6"),
        ({"mode": -1}, "the valid range is 1 to 6"),
    ],
)
def test_a_number_out_of_range_gets_the_range(keys, message):
    with pytest.raises(bl.InputError, match=message):
        bl.simulate(bl.Scenario(plant="te", duration=1, **keys))


@pytest.mark.parametrize(
    ("name", "remedy"),
    [
        ("u4", "the valid range is u1 to u3, u5, u9 to u10; or choose flow"),
        ("u22", 'did you mean "u2"? The valid range is u1 to u3, u5, u9 to u10; or choose flow'),
        ("u03", 'did you mean "u3" or "u10"?'),
        ("flow2", 'did you mean "flow"?'),
        ("u" + "7" * 5000, "choose from u10, u9, u5, u3, u2, u1, flow"),
    ],
    ids=lambda value: value[:5],
)
def test_a_range_shows_its_gaps_and_other_slips_get_the_nearest_name(name, remedy):
    error = unknown("input", name, ["u10", "u9", "u5", "u3", "u2", "u1", "flow"])
    assert str(error) == f'unknown input "{name}"; {remedy}'
