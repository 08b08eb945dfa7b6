"""What is decided once for a picture, and the change of units between it and the core."""

import dataclasses
import functools
from typing import Any

import jax
import numpy as np

from jdenoise.core.checks import is_traced
from jdenoise.core.denoiser import Denoiser, Spacing, is_fitted
from jdenoise.core.maps import check_maps
from jdenoise.inference.core import Removal, Solver
from jdenoise.inference.units import (
    MOST_CONTRAST,
    clipping_for,
    defects_for,
    defects_of,
    headroom,
    pile_ups_for,
    typical_deviation,
    whitening_for,
)
from jdenoise.inference.windows import Grid, Region
from jdenoise.noise.model import NoiseModel
from jdenoise.noise.sample import Sample


@dataclasses.dataclass(frozen=True)
class Plan:
    """How some channels of a picture are denoised. It can be pickled, if its model can.

    Its numbers are Python floats unless they are traced, so that they leave an array's dtype as it is.
    """

    grid: Grid
    channels: slice
    model: Denoiser
    noise: NoiseModel
    strength: Any
    spacing: Spacing | None
    centre: Any  # the mean, without outliers
    span: Any  # of the scene if it has defects, as the unit where it has no other noise, and otherwise 0
    pile_ups: tuple[Any, Any]  # black and white, if the picture reaches them
    dtype: Any  # of the floats that the pixels are worked in
    colours: Any  # as in `Removal`

    def __post_init__(self) -> None:
        check_maps(self.model, self.grid.shape)

    @functools.cached_property
    def sigma(self) -> Any:
        """A typical deviation of the noise."""
        deviation = _plain(typical_deviation(self.noise, self.centre))
        return _choose(deviation > 0, deviation, self.span)

    @property
    def channel_count(self) -> int:
        return self.channels.stop - self.channels.start

    @property
    def is_active(self) -> Any:
        return (self.sigma > 0) & (self.strength > 0)

    @functools.cached_property
    def removal(self) -> Removal:
        strength = _choose(self.is_active, self.strength, 1.0)
        sigma = _plain(strength * headroom(self.noise))
        share = _choose(self._is_fitted, _choose(strength < 1, strength, 1.0), 0.0)
        core = (self.noise, *self._units, self.channel_count, jax.dtypes.canonicalize_dtype(self.dtype))
        sigma, share = (number.astype(core[-1]) if is_traced(number) else number for number in (sigma, share))
        whitening = whitening_for(*core, is_wanted=self._is_fitted)
        defects = defects_for(*core, defects_of(self.noise), is_wanted=self._is_fitted)
        has_more = is_traced(self.noise) or np.any(self.noise.sigma + self.noise.gain + self.noise.speckle)
        solver = Solver(self.model, self.spacing) if has_more or defects is None else None
        piled = pile_ups_for(self.pile_ups, *self._units, core[-1]) if is_fitted(self.model) else None
        return Removal(solver, defects, whitening, clipping_for(*core), sigma, share, piled, self.colours)

    def variation(self, region: Region) -> Any:
        """The noise's factor at each pixel of a region's planes."""
        return _choose(self._is_fitted, self.noise.variation_at(self.grid.shape[-2:], region[-2:]), 1.0)

    def to_core(self, pixels: Any, valid: Any) -> tuple[Any, Any]:
        """Float pixels in the core's units, and which are usable: not missing, nor too extreme for noise."""
        origin, unit = self._units
        usable = abs(pixels - self.centre) < (MOST_CONTRAST * self.sigma if is_fitted(self.model) else np.inf)
        usable = usable if valid is None else usable & valid
        return (pixels.__array_namespace__().where(usable, pixels, origin) - origin) / unit, usable

    def from_core(self, pixels: Any, values: Any, denoised: Any, usable: Any) -> tuple[Any, Any]:
        """The denoised pixels, and where they hold a result. Elsewhere a pixel is to be kept as it was."""
        xp, noise = pixels.__array_namespace__(), self.noise
        # Only the change is scaled back, so the picture keeps its own precision.
        result = pixels + self._units[1] * (denoised - values).astype(pixels.dtype)
        # The change of units must not carry a value past black or white.
        low = xp.maximum(noise.limits[0], self.pile_ups[0]).astype(pixels.dtype)
        high = xp.minimum(noise.limits[1], self.pile_ups[1]).astype(pixels.dtype)
        if is_traced((low, high)) or np.isfinite(low).any() or np.isfinite(high).any():
            is_inside = (pixels >= low) & (pixels <= high) & self._is_fitted
            result = xp.where(is_inside, result.clip(low, high), result)
        return result, usable & self.is_active & (
            (noise.sigma + noise.gain + noise.speckle > 0) | noise.has_defects
        )

    @property
    def _is_fitted(self) -> Any:
        return _plain(self.model.noise_level) > 0

    @functools.cached_property
    def _units(self) -> tuple[Any, Any]:
        """The core's zero and one, in the image's units. A model that was never fitted runs in those."""
        fitted = self._is_fitted
        return _choose(fitted, self.centre, 0.0), _choose(fitted & self.is_active, self.sigma, 1.0)


def robust_mean(values: Any, noise: NoiseModel) -> Any:
    """The mean of the values that are within `MOST_CONTRAST` of the median."""
    xp, values = values.__array_namespace__(), values.ravel()
    # Sorting is slow under jit, and this only has to land among the usual values. NaN sorts last.
    few = xp.sort(values[:: (values.size >> 10) | 1])
    median = xp.nan_to_num(few[xp.count_nonzero(few == few) // 2 % len(few)])
    offsets = values - median
    is_usual = xp.abs(offsets) <= MOST_CONTRAST * typical_deviation(noise, median)
    return _plain(median + offsets.sum(where=is_usual) / xp.maximum(is_usual.sum().astype(values.dtype), 1))


def scene_span(sample: Sample, noise: NoiseModel) -> Any:
    if not defects_of(noise):
        return 0.0
    return _plain(sample.scene_range()[1] * (np.ones(1) * noise.has_defects).max())


def _choose(condition: Any, chosen: Any, otherwise: Any) -> Any:
    if is_traced(condition):
        return jax.numpy.where(condition, chosen, otherwise)
    return chosen if condition else otherwise


def _plain(number: Any) -> Any:
    return number if is_traced(number) else float(number)
