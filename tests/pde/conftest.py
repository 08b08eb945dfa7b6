import jax
import pytest


@pytest.fixture(autouse=True)
def quick_compilation():
    """The images are tiny, so optimising their code is nearly all of a test's time."""
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", before)


@pytest.fixture
def float64():
    with jax.enable_x64(True):
        yield
