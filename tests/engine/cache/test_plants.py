from dataclasses import replace

import pytest

from bumpless import bpsim, tesim
from bumpless.engine.cache import plants
from bumpless.engine.cache.keys import key_of
from bumpless.tesim import plant as te_module


@pytest.mark.parametrize("function", [tesim.tennessee_eastman, bpsim.bioethanol])
def test_a_plant_from_the_cache_is_the_one_that_was_built_to_the_last_bit(function, monkeypatch):
    built = function.__wrapped__()
    monkeypatch.setattr("casadi.SX.sym", None)  # so that nothing can be built
    loaded = function.__wrapped__()
    assert loaded is not built
    assert loaded.is_verified
    # A copy is keyed by its parts, and no longer by what built it.
    assert key_of(replace(loaded), plants.__name__) == key_of(replace(built), plants.__name__) is not None
    assert loaded.operating_point() == built.operating_point()


def test_a_changed_constant_or_data_file_gives_another_plant(monkeypatch):
    build, read_bytes = tesim.tennessee_eastman.__wrapped__.__wrapped__, plants.Path.read_bytes
    keys = [plants._key(build)]
    monkeypatch.setattr(te_module, "_DEFAULTS", te_module.Defaults(period="2 s"))
    keys.append(plants._key(build))
    monkeypatch.setattr(plants.Path, "read_bytes", lambda x: read_bytes(x) + b" " * (x.name == "modes.toml"))
    assert len({*keys, plants._key(build)} - {None}) == 3


def test_a_plant_built_by_other_code_has_another_key(monkeypatch):
    usual = tesim.tennessee_eastman.__wrapped__()
    monkeypatch.setattr(te_module, "_DEFAULTS", te_module.Defaults(period="2 s"))
    others = tesim.tennessee_eastman.__wrapped__(), replace(usual, aliases={})
    assert len({key_of(plant, plants.__name__) for plant in (usual, *others)} - {None}) == 3
