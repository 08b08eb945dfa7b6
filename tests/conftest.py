import os

import pytest

# Compilation is most of the suite's time, and its arrays are tiny. Child processes inherit the flag.
os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")


@pytest.fixture(autouse=True)
def _no_cache_in_the_users_home(monkeypatch):
    monkeypatch.setenv("JDENOISE_CACHE_DIR", "off")
