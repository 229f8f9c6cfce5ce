import importlib
from pathlib import Path

import pytest

import bumpless as bl

RELEASED = (Path(__file__).parent / "data" / "import_paths_0.1.txt").read_text(encoding="utf-8").split()


def test_every_released_import_path_gives_todays_object():
    for module, name in (path.split(":") for path in RELEASED):
        found = getattr(importlib.import_module(module), name)
        assert found is getattr(importlib.import_module(found.__module__), name)
        assert found is getattr(bl, name, getattr(bl.design, name, found))


def test_an_old_path_works_in_every_form_of_import():
    import bumpless.scenarios.commissioning.records
    from bumpless.scenarios.study import running

    from bumpless.design import gains

    assert bumpless.scenarios.commissioning.records.load_plan is bl.load_plan
    assert (gains.Gains, running.run_study) == (bl.design.Gains, bl.run_study)


def test_a_path_that_never_existed_is_still_an_error():
    with pytest.raises(ModuleNotFoundError):
        importlib.import_module("bumpless.scenarios.study.nothing")
