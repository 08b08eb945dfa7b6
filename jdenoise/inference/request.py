"""The checked options of `denoise`, and the choice of model, channels and noise that follows from them."""

import dataclasses
from collections.abc import Sequence
from typing import Any, cast

import numpy as np

from jdenoise import methods
from jdenoise.core.checks import checked_spacing, is_traced, require_count
from jdenoise.core.denoiser import Denoiser, as_denoiser, is_fitted
from jdenoise.errors import InputError, warn
from jdenoise.imaging.cosines import colour_basis
from jdenoise.imaging.pictures import Picture
from jdenoise.inference.colours import ColourOrGrey, GreyThroughColour
from jdenoise.inference.measuring import measure_pass, measure_picture, warn_of_suspicion
from jdenoise.inference.outcome import working_dtype
from jdenoise.inference.plan import Plan, robust_mean, scene_span
from jdenoise.inference.windows import plan_grid
from jdenoise.noise.clipping import pile_ups, proven_limits
from jdenoise.noise.model import NoiseModel
from jdenoise.noise.sample import Sample, take_sample
from jdenoise.noise.text import describe_doubt

# Beyond this, the inverse of the stabilising logarithm overflows.
_MOST_SPECKLE = 10


@dataclasses.dataclass(frozen=True)
class Request:
    method: Any
    sigma: Any
    noise: NoiseModel | None
    strength: Any
    spacing: Sequence[float] | None
    tile: int | None
    is_prior: bool = False  # of a restoration, whose steps have to remove more than noise

    def __post_init__(self) -> None:
        if self.sigma is not None:
            _require_number("sigma", self.sigma)
        _require_number("strength", self.strength)
        if self.tile is not None:
            require_count("tile", self.tile, least=1, most=np.inf)
        if not isinstance(self.noise, NoiseModel | None):
            raise InputError(
                f"noise must be a jd.NoiseModel, got {self.noise!r}; for white noise, pass sigma"
            )
        speckle = 0 if self.noise is None or is_traced(self.noise) else np.max(self.noise.speckle)
        if speckle > _MOST_SPECKLE:
            raise InputError(f"speckle is a share of the signal, up to {_MOST_SPECKLE}, got {speckle:g}")
        if self.sigma is not None and self.noise is not None:
            raise InputError("pass sigma or noise, not both: sigma stands for white noise")
        if not methods.is_named(self.method):  # a file is read once, for all the images of a batch
            object.__setattr__(self, "method", methods.get(self.method))

    @property
    def is_traced(self) -> bool:
        return is_traced((self.method, self.sigma, self.noise, self.strength, self.spacing))

    def plans(self, picture: Picture, *, as_colour: Any) -> list[Plan]:
        """One plan for each group of channels that is denoised together.

        With a traced `as_colour`, the picture is that of one pass, and the request must pass `suits_passes`.
        """
        *shape, count = picture.colours.shape
        if is_traced(as_colour):
            colour, grey = (self._model(picture, as_colour=kind) for kind in (True, False))
            model, size = cast(Denoiser, ColourOrGrey(colour, grey, as_colour)), count
        else:
            model, size = self.model_and_channels(picture, as_colour=as_colour)
        strength = self.strength if is_traced(self.strength) else float(self.strength)
        spacing, plans = checked_spacing(self.spacing, len(shape)), []
        grid = plan_grid(tuple(shape), model.footprint(shape, spacing), self.tile)
        dtype, colours = working_dtype(picture.colours.dtype), None
        if model.keeps_significant and is_fitted(model) and not self.is_prior:
            colours = as_colour * colour_basis(size) + (as_colour ^ True) * np.eye(size, dtype=np.float32)
        noise = self.noise if is_fitted(model) else NoiseModel(1.0)  # any noise: the model will ignore it
        if noise is None and self.sigma is None:
            estimate = (measure_pass if is_traced(as_colour) else measure_picture)(
                picture, as_colour=as_colour
            )
            noise = estimate.noise
            if not is_traced((estimate, strength)) and strength:
                warn_of_suspicion(estimate)
        for channels in (slice(first, first + size) for first in range(0, count, size)):
            sample = take_sample(picture, channels)
            own = self._white_noise(sample) if noise is None else noise.of_channels(channels, count).pruned()
            centre = robust_mean(sample.pieces, own)
            span, piled = (
                scene_span(sample, own),
                (-np.inf, np.inf) if self.is_prior else pile_ups(sample.pieces),
            )
            plans.append(
                Plan(grid, channels, model, own, strength, spacing, centre, span, piled, dtype, colours)
            )
        return plans

    def suits_passes(self, rgb: Picture) -> bool:
        """Whether colour and grey differ only in their model, so that `in_passes` can serve both."""
        (colour, together), (grey, apart) = (self.model_and_channels(rgb, as_colour=x) for x in (True, False))
        spacing = checked_spacing(self.spacing, 2)
        has_one_grid = colour.footprint(rgb.shape, spacing) == grey.footprint(rgb.shape, spacing)
        return self.noise is None and (together, apart) == (3, 1) and has_one_grid

    def model_and_channels(self, picture: Picture, *, as_colour: bool) -> tuple[Denoiser, int]:
        """The model for this kind of picture, and how many channels it is given at once."""
        model, count = self._model(picture, as_colour=as_colour), picture.colours.shape[-1]
        is_together = (as_colour or not model.takes_grey) if picture.is_rgb else model.couples_channels
        size = model.channels or (count if is_together else 1)
        if count % size:
            raise InputError(f"the model takes {size} channels, and the image has {count}")
        return model, size

    def _model(self, picture: Picture, *, as_colour: bool) -> Denoiser:
        axes = len(picture.shape)
        model = as_denoiser(
            methods.get(self.method, "volume" if axes == 3 else "colour" if as_colour else "grey")
        )
        if axes not in model.dimensions:
            takes, given = ("2-D images", "a volume") if axes == 3 else ("volumes", "a 2-D image")
            raise InputError(f"this model takes {takes}, and this is {given}")
        return GreyThroughColour(model) if picture.is_rgb and not as_colour and model.channels == 3 else model

    def _white_noise(self, sample: Sample) -> NoiseModel:
        low, high = proven_limits(sample.pieces, self.sigma)
        return NoiseModel(self.sigma, low=low, high=high).pruned()


def warn_of_noise(noises: list[NoiseModel]) -> None:
    if all(noise.is_zero for noise in noises):
        warn("found no noise, so none is removed; if it has some, state it with sigma or noise")
    elif doubt := describe_doubt(min(noises, key=lambda noise: np.min(noise.confidence))):
        warn(f"unsure of the noise: {doubt}; raise strength, or state the noise")


def _require_number(name: str, value: Any) -> None:
    number = value if is_traced(value) else np.asarray(value)
    if np.shape(number) or not (is_traced(value) or (number.dtype.kind in "iuf" and 0 <= number < np.inf)):
        raise InputError(f"{name} must be one finite number of at least 0, got {value!r}")
