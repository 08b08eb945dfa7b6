import numpy as np

from jdenoise.training import faint


def test_a_point_or_a_blob_has_the_signal_to_noise_that_it_was_drawn_with():
    """A matched filter's is the root of the object's energy. On so small a picture there is one object."""
    norms = [np.linalg.norm(faint.faint_objects(np.random.default_rng(seed), 16)) for seed in range(200)]
    least, most = faint.SIGNAL_TO_NOISE
    assert np.mean((np.array(norms) > 0.99 * least) & (np.array(norms) < 1.01 * most)) > 0.9
    assert np.quantile(norms, 0.1) < 5 < np.quantile(norms, 0.9)
