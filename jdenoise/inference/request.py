"""The checked options of `denoise`, and the choice of model and channels that follows from them."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from jdenoise import methods
from jdenoise.core.checks import checked_spacing, is_traced, require_count, surely
from jdenoise.core.denoiser import Denoiser, as_denoiser
from jdenoise.errors import InputError, warn
from jdenoise.imaging.pictures import Picture
from jdenoise.inference.colours import GreyThroughColour
from jdenoise.noise.model import NoiseModel
from jdenoise.noise.sample import Expected
from jdenoise.noise.text import describe_doubt

# Beyond this, the inverse of the stabilising logarithm overflows.
_MOST_SPECKLE = 10
_NOTHING = Expected()


@dataclasses.dataclass(frozen=True)
class Request:
    method: Any
    sigma: Any
    noise: NoiseModel | None
    strength: Any
    spacing: Sequence[float] | None
    tile: int | None
    expected: Expected = _NOTHING
    is_prior: bool = False  # of a restoration, whose steps have to remove more than noise
    is_for_error: bool = False  # whether the deviation of the result's error takes the result's place

    def __post_init__(self) -> None:
        check_stated_noise(self.sigma, self.noise)
        _require_number("strength", self.strength)
        if self.tile is not None:
            require_count("tile", self.tile, least=1, most=np.inf)
        if self.expected.kinds and not (self.sigma is None and self.noise is None):
            raise InputError("expect is for noise that is measured: state all of it in a jd.NoiseModel")
        if not methods.is_named(self.method):  # a file is read once, for all the images of a batch
            object.__setattr__(self, "method", methods.get(self.method))

    @property
    def is_traced(self) -> bool:
        return is_traced((self.method, self.sigma, self.noise, self.strength, self.spacing))

    def suits_passes(self, rgb: Picture) -> bool:
        """Whether colour and grey differ only in their model, so that `in_passes` can serve both."""
        (colour, together), (grey, apart) = (self.model_and_channels(rgb, as_colour=x) for x in (True, False))
        spacing = checked_spacing(self.spacing, 2)
        has_one_grid = colour.footprint(rgb.shape, spacing) == grey.footprint(rgb.shape, spacing)
        return self.noise is None and (together, apart) == (3, 1) and has_one_grid

    def model_and_channels(self, picture: Picture, *, as_colour: bool) -> tuple[Denoiser, int]:
        """The model for this kind of picture, and how many channels it is given at once."""
        model, count = self.model_for(picture, as_colour=as_colour), picture.colours.shape[-1]
        is_together = (as_colour or not model.takes_grey) if picture.is_rgb else model.couples_channels
        size = model.channels or (count if is_together else 1)
        if count % size:
            raise InputError(f"the model takes {size} channels, and the image has {count}")
        return model, size

    def model_for(self, picture: Picture, *, as_colour: bool) -> Denoiser:
        axes = len(picture.shape)
        model = as_denoiser(
            methods.get(self.method, "volume" if axes == 3 else "colour" if as_colour else "grey")
        )
        if axes not in model.dimensions:
            takes, given = ("2-D images", "a volume") if axes == 3 else ("volumes", "a 2-D image")
            raise InputError(f"this model takes {takes}, and this is {given}")
        return GreyThroughColour(model) if picture.is_rgb and not as_colour and model.channels == 3 else model


def check_stated_noise(sigma: Any, noise: NoiseModel | None) -> None:
    if sigma is not None:
        _require_number("sigma", sigma)
    if not isinstance(noise, NoiseModel | None):
        raise InputError(f"noise must be a jd.NoiseModel, got {noise!r}; for white noise, pass sigma")
    if noise is not None and surely((speckle := np.max(noise.speckle)) > _MOST_SPECKLE):
        raise InputError(f"speckle is a fraction of the signal, up to {_MOST_SPECKLE}, got {speckle:g}")
    if sigma is not None and noise is not None:
        raise InputError("pass sigma or noise, not both: sigma stands for white noise")


def warn_of_noise(noises: list[NoiseModel]) -> None:
    if all(noise.is_zero for noise in noises):
        warn("found no noise, so none is removed; if it has some, state it with sigma or noise")
    elif doubt := describe_doubt(min(noises, key=lambda noise: np.min(noise.confidence))):
        warn(f"unsure of the noise: {doubt}; raise strength, or state the noise")


def _require_number(name: str, value: Any) -> None:
    number = value if is_traced(value) else np.asarray(value)
    if np.shape(number) or not (is_traced(value) or (number.dtype.kind in "iuf" and 0 <= number < np.inf)):
        raise InputError(f"{name} must be one finite number of at least 0, got {value!r}")
