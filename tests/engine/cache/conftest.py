import pytest


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    """A cache folder for this test alone, which does not exist yet."""
    monkeypatch.setenv("BUMPLESS_CACHE", str(tmp_path / "cache"))
    monkeypatch.setenv("LOCALAPPDATA", str(tmp_path))  # on Windows it must be within the profile
    return tmp_path / "cache"
