"""The operator that a command or a config describes by a file or a width. Importing it loads no JAX."""

from pathlib import Path
from typing import Any

import numpy as np

import jdenoise
from jdenoise.errors import InputError, warn
from jdenoise.imaging.files import ImageFile, read_image
from jdenoise.imaging.files.convert import real_values

File = str | Path | None
# Of a point spread function whose rim may be background. A smaller one is taken as it is.
_LEAST_SIDE = 7


def operator_from(mask: File, psf: File, width: float | None, dimensions: int) -> Any:
    """From the one that is not None, for images of so many spatial axes.

    A point spread function is scaled to a sum of 1, since a file's units are arbitrary.
    """
    if mask is not None:
        holes = _holes(mask)
        if holes.all() or not holes.any():
            raise InputError(f"the mask {mask} must be zero where a pixel is kept, and not zero in the holes")
        return jdenoise.Mask(~holes)
    if psf is None:
        return jdenoise.Blur.gaussian(width or 0, dimensions)
    colours, opacity = _layers(read_image(psf))
    kernel = _without_background(jdenoise.Blur(colours.mean(-1) * opacity).kernel, psf)
    if not kernel.sum() > 0:
        raise InputError(f"the point spread function in {psf} must have a sum above zero")
    return jdenoise.Blur(kernel / kernel.sum())


def _holes(path: str | Path) -> np.ndarray:
    """Any value but zero marks one, as in OpenCV and scikit-image. On a transparent layer, any paint does."""
    image = read_image(path)
    colours, opacity = _layers(image)
    if np.mean(opacity == 0) > 0.5:
        return opacity > 0
    if np.ptp(opacity):
        raise InputError(
            f"the mask {path} is partly transparent but mostly painted, so either part could be the holes: "
            "save it as white holes on black"
        )
    marks = np.abs(colours).max(-1)
    # Lossy coding leaves faint ripples around each stroke.
    return marks > marks.max() / 2 if image.native.is_lossy else marks != 0


def _without_background(kernel: np.ndarray, path: str | Path) -> np.ndarray:
    """A picture of a bead or a star lies on the camera's offset. Unlike a wing, that is flat at the rim."""
    if min(kernel.shape[-2:]) < _LEAST_SIDE or kernel.ndim < 2:
        return kernel
    rim, inner = _rim(kernel), _rim(kernel[..., 1:-1, 1:-1])
    level = np.median(rim)
    noise = 1.4826 * np.median(np.abs(rim - level))
    is_flat = abs(np.median(inner) - level) <= max(0.05 * abs(level), noise / 2)
    above, below = kernel.max() - level, level - kernel.min()
    if not is_flat or max(above, below) <= 10 * noise or level == noise == 0:
        return kernel
    if below > above:
        raise InputError(f"the point spread function in {path} is dark on a bright ground: invert it")
    warn(f"the point spread function in {path} lies on a background of {level:.4g}, which is subtracted")
    return np.where(kernel - level > 3 * noise, kernel - level, 0)


def _rim(kernel: np.ndarray) -> np.ndarray:
    return kernel[..., np.pad(np.zeros(np.subtract(kernel.shape[-2:], 2), bool), 1, constant_values=True)]


def _layers(image: ImageFile) -> tuple[np.ndarray, np.ndarray]:
    """The real values with their colours on a last axis, and alpha, which is 1 if there is none."""
    pixels = np.asarray(real_values(image).pixels, float)
    pixels = np.moveaxis(pixels, image.axes.index("S"), -1) if "S" in image.axes else pixels[..., None]
    is_alpha = np.array([band in "Aa" for band in image.bands])
    return pixels[..., ~is_alpha], pixels[..., is_alpha].prod(-1)
