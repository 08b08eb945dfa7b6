"""The sizes and first weights of an untrained filter-bank diffusion."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from jdenoise.core.checks import require_count
from jdenoise.errors import InputError
from jdenoise.imaging.cosines import cosine_basis


def check_sizes(levels: Sequence[int], filters: Sequence[int], widths: Sequence[int], channels: int) -> None:
    require_count("the number of levels", len(levels), least=1)
    for level in levels:
        require_count("a level", level, least=0)
    require_count("channels", channels, least=1)
    for count in filters:
        require_count("filters", count, least=2 * channels)
    check_widths(widths)


def check_widths(widths: Sequence[int]) -> None:
    for width in widths:
        require_count("width", width, least=4)
        if width % 4:
            raise InputError(f"width must be a multiple of 4, one quarter for each neighbour, got {width}")


def random_weights(rng: np.random.Generator, gain: float, *shape: int) -> Array:
    """Matrices that scale a typical vector's entries by `gain`."""
    return jnp.asarray(gain * rng.normal(size=shape) / np.sqrt(shape[-1]), jnp.float32)


def cosine_bank(count: int, channels: int, size: int, rng: np.random.Generator) -> Array:
    """Cosine filters `(count, channels * size**2)` in a cosine basis of the channels. Most are for luma."""
    atoms = cosine_basis(size)
    pairs = sorted(np.ndindex(size, size), key=lambda pair: np.hypot(*pair))[1:]
    waves = np.stack([np.outer(atoms[i], atoms[j]) for i, j in pairs])
    each_chroma = count // (2 * channels)
    shares = [count - (channels - 1) * each_chroma] + [each_chroma] * (channels - 1)
    bank = []
    for colour, share in zip(cosine_basis(channels), shares, strict=True):
        # Few filters each take a band of frequencies, so that none is left undiffused. Spare ones are random.
        filters = [band.sum(0) for band in np.array_split(waves[::-1], min(share, len(waves)))]
        filters += [np.tensordot(rng.normal(size=len(waves)), waves, 1) for _ in range(share - len(waves))]
        bank += [colour[:, None, None] * wave / np.linalg.norm(wave) for wave in filters]
    return jnp.asarray(np.stack(bank).reshape(count, -1), jnp.float32)
