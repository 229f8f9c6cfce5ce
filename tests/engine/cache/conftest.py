import pytest


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    """A cache folder for this test alone, which does not exist yet."""
    monkeypatch.setenv("BUMPLESS_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"
