import os

import pytest

# Compilation is most of the suite's time, and its arrays are tiny. Child processes inherit the flag.
os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")


@pytest.fixture(autouse=True)
def _no_cache_in_the_users_home(monkeypatch):
    monkeypatch.setenv("JDENOISE_CACHE_DIR", "off")


@pytest.fixture(autouse=True)
def _small_cache_tiles(monkeypatch):
    """Every picture costs at least one tile, and most of these are tiny."""
    monkeypatch.setattr("jdenoise.neural.cache_tiles.TILE", (68, 68))
