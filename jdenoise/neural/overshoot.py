"""A guard for learned filters, which have no maximum principle.

At contrasts far above any in training, such as a 16-bit image with little noise, conductances do not close
fully, and what leaks can exceed the noise. A change that is stronger than the noise is undone.
"""

from typing import Any

REACH = 4
# In noise variances. Over a 9x9 window, noise alone exceeds it at one pixel in 400.
_MOST_ENERGY = 1.5


def limited(noisy: Any, denoised: Any, sigma: Any) -> Any:
    """Scale the change back where it is stronger than noise. Pictures are `(height, width, channels)`."""
    xp = denoised.__array_namespace__()
    change = denoised - noisy
    energy = xp.mean(xp.square(change / sigma), axis=-1).astype(xp.float32)
    for _ in range(2):
        padded = xp.pad(energy, ((REACH, REACH), (0, 0)), "symmetric")
        first, *others = (padded[k : k + len(energy)] for k in range(2 * REACH + 1))
        energy = sum(others, first).T / (2 * REACH + 1)
    return noisy + change * xp.square(_MOST_ENERGY / xp.maximum(energy, _MOST_ENERGY))[..., None]
