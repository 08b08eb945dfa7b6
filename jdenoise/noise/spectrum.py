"""How noise is spread over spatial frequencies and colours, and the filters that impose or undo that.

A spectrum is a table `(channels, 7, 7)` of deviations over bands of vertical and horizontal frequency. It
acts on the last two spatial axes of a picture `(*spatial, channels)`.
"""

from typing import Any

import numpy as np

from jdenoise.imaging.cosines import colour_basis, cosine_basis

BLOCK = 16
# Which of a block's cosines make up each band, along one axis.
_EDGES = np.array([0, 1, 2, 3, 5, 8, 12, BLOCK])
BANDS = len(_EDGES) - 1
# The bands' centres, where 1 is the highest frequency that pixels can hold.
FREQUENCIES = (_EDGES[:-1] + _EDGES[1:] - 1) / (2 * BLOCK)
# The share of all frequencies that lies in each band.
AREAS = np.outer(np.diff(_EDGES), np.diff(_EDGES)) / BLOCK**2

_COSINES = cosine_basis(BLOCK).astype(np.float32)
_BAND_MEANS = np.repeat(np.diag(1 / np.diff(_EDGES)), np.diff(_EDGES), axis=1).astype(np.float32)


def cosine_coefficients(blocks: np.ndarray) -> np.ndarray:
    """The cosine transform of blocks `(..., 16, 16)`."""
    return _on_both_axes(_COSINES, blocks)


def band_powers(coefficients: np.ndarray) -> np.ndarray:
    """The mean square in each band. For white noise, each is its variance."""
    return _on_both_axes(_BAND_MEANS, coefficients**2)


def gaussian_spectrum(down: float, across: float) -> np.ndarray:
    """The spectrum of white noise that was blurred by a Gaussian of these widths in pixels."""
    rows, columns = (np.exp(-0.5 * (np.pi * width * FREQUENCIES) ** 2) for width in (down, across))
    return np.maximum(np.outer(rows, columns), 1e-4)


def hats(points: np.ndarray, knots: np.ndarray) -> np.ndarray:
    """The matrix `(points, knots)` that interpolates linearly, and holds the end values beyond the knots."""
    return np.stack([np.interp(points, knots, one) for one in np.eye(len(knots))], -1)


def at_each_frequency(spectrum: Any, height: int, width: int) -> Any:
    """The table interpolated to the cosines of a picture: `(height, width, channels)`."""
    xp = spectrum.__array_namespace__()
    rows, columns = (hats(np.arange(n) / n, FREQUENCIES).astype(np.float32) for n in (height, width))
    table = xp.log(spectrum).astype(xp.float32)
    return xp.moveaxis(xp.exp(product(product(rows, table), columns.T)), 0, -1)


def root_mean_square(spectrum: Any) -> Any:
    """For each channel, the deviation in a pixel of noise with this spectrum."""
    return (at_each_frequency(spectrum, 4 * BLOCK, 4 * BLOCK) ** 2).mean((0, 1)) ** 0.5


def filtered(picture: Any, spectrum: Any, *, opponent: bool) -> Any:
    """Scale each frequency of each channel, or of luma and two chromas if `opponent`."""
    if isinstance(picture, np.ndarray):
        from scipy import fft
    else:
        from jax.scipy import fft
    basis = colour_basis(3) if opponent else None
    axes = (picture.ndim - 3, picture.ndim - 2)
    picture = picture if basis is None else product(picture, basis.T)
    gains = at_each_frequency(spectrum, *picture.shape[-3:-1])
    picture = fft.idctn(fft.dctn(picture, axes=axes, norm="ortho") * gains, axes=axes, norm="ortho")
    return picture if basis is None else product(picture, basis)


def product(a: Any, b: Any) -> Any:
    """`a @ b`, at full precision on an accelerator too."""
    if isinstance(a, np.ndarray) and isinstance(b, np.ndarray):
        return a @ b
    import jax.numpy as jnp

    return jnp.matmul(a, b, precision="highest")


def _on_both_axes(matrix: np.ndarray, blocks: np.ndarray) -> np.ndarray:
    # As two large products: a stack of small ones is several times slower.
    for _ in range(2):
        rows = blocks.reshape(-1, blocks.shape[-1]) @ matrix.T
        blocks = rows.reshape(*blocks.shape[:-1], -1).swapaxes(-1, -2)
    return blocks
