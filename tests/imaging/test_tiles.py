import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from jdenoise.imaging.tiles import even_window, mirrored_window, tiles


@settings(max_examples=300, derandomize=True)
@given(
    side=st.integers(1, 900),
    most=st.integers(1, 300),
    margin=st.integers(0, 40),
    step=st.sampled_from([1, 4, 16]),
)
def test_tiles_share_a_shape_cover_once_and_keep_their_margin(side, most, margin, step):
    plan = tiles([side], [even_window(side, most, margin, step)], margin, step)
    positions = np.arange(side)
    np.testing.assert_array_equal(np.concatenate([positions[t.window][t.keep] for t in plan]), positions)
    assert len({positions[tile.window].shape for tile in plan}) == 1
    for (window,), keep, (target,) in plan:
        np.testing.assert_array_equal(positions[window][keep], positions[target])
        assert window.start % step == 0
        assert window.start == 0 or target.start - window.start >= margin
        assert window.stop == side or window.stop - target.stop >= margin


def test_a_window_past_the_end_is_mirrored():
    array = np.arange(24).reshape(3, 4, 2)
    padded = np.pad(array, ((0, 8), (0, 8), (0, 0)), "symmetric")
    for window in (np.s_[1:9, 0:3], np.s_[0:2, 2:11], np.s_[2:5, 1:6]):
        np.testing.assert_array_equal(mirrored_window(array, window), padded[window])
