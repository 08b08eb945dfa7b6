"""The checked options of `denoise`, and the choice of model, channels and noise that follows from them."""

import dataclasses
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jdenoise import methods
from jdenoise.core.checks import checked_spacing, is_traced, require_count
from jdenoise.core.denoiser import Denoiser, Spacing, as_denoiser
from jdenoise.errors import InputError, JdenoiseWarning
from jdenoise.imaging.pictures import Picture
from jdenoise.inference.plan import Plan
from jdenoise.noise.clipping import clipping_limits
from jdenoise.noise.estimation import measure
from jdenoise.noise.model import NoiseModel
from jdenoise.noise.sample import Sample
from jdenoise.noise.text import describe_doubt


@dataclasses.dataclass(frozen=True)
class Request:
    method: Any
    sigma: Any
    noise: NoiseModel | None
    strength: Any
    spacing: Sequence[float] | None
    tile: int | None

    def __post_init__(self) -> None:
        if self.sigma is not None:
            _require_number("sigma", self.sigma)
        _require_number("strength", self.strength)
        if self.tile is not None:
            require_count("tile", self.tile, least=1)
        if not isinstance(self.noise, NoiseModel | None):
            raise InputError(
                f"noise must be a jd.NoiseModel, got {self.noise!r}; for white noise, pass sigma"
            )
        if self.sigma is not None and self.noise is not None:
            raise InputError("pass sigma or noise, not both: sigma stands for white noise")

    @property
    def is_traced(self) -> bool:
        return is_traced((self.method, self.sigma, self.noise, self.strength, self.spacing))

    def plans(self, picture: Picture, sample: Sample, *, as_colour: bool, has_gaps: bool) -> list[Plan]:
        """One plan for each group of channels that is denoised together."""
        *shape, count = picture.colours.shape
        model = self._model(picture, as_colour=as_colour)
        together = as_colour or (model.couples_channels and not picture.is_rgb)
        size = model.channels or (count if together else 1)
        if count % size:
            raise InputError(f"the model takes {size} channels, and the image has {count}")
        groups = [slice(first, first + size) for first in range(0, count, size)]
        noises = (
            self._noises(picture, sample, groups, as_colour)
            if model.is_fitted
            else [NoiseModel(1.0)] * len(groups)
        )
        return [
            Plan.of(
                sample.of_channels(group),
                noise,
                shape=tuple(shape),
                channels=group,
                model=model,
                strength=self.strength if is_traced(self.strength) else float(self.strength),
                spacing=checked_spacing(self.spacing, len(shape)),
                has_gaps=has_gaps,
            )
            for group, noise in zip(groups, noises, strict=True)
        ]

    def _model(self, picture: Picture, *, as_colour: bool) -> Denoiser:
        axes = picture.colours.ndim - 1
        model = as_denoiser(
            methods.resolve(self.method, "volume" if axes == 3 else "colour" if as_colour else "grey")
        )
        if axes not in model.dimensions:
            takes, given = ("2-D images", "a volume") if axes == 3 else ("volumes", "a 2-D image")
            raise InputError(f"this model takes {takes}, and this is {given}")
        return GreyThroughColour(model) if picture.is_rgb and not as_colour and model.channels == 3 else model

    def _noises(
        self, picture: Picture, sample: Sample, groups: list[slice], as_colour: bool
    ) -> list[NoiseModel]:
        count = picture.colours.shape[-1]
        if self.sigma is not None:
            limits = (clipping_limits(sample.pieces[..., group], self.sigma) for group in groups)
            return [NoiseModel(self.sigma, **_finite(low=low, high=high)) for low, high in limits]
        noise = self.noise
        if noise is None:
            picture.require_values("measured")
            parts = [slice(None)] if as_colour else [slice(k, k + 1) for k in range(count)]
            noises = [measure(sample.of_channels(part)).noise for part in parts]
            if len(parts) == len(groups):
                return noises
            noise = noises[0] if as_colour else NoiseModel.stack(noises)
        return [noise.of_channels(group, count) for group in groups]


class GreyThroughColour(Denoiser):
    """A model that takes only RGB, for one channel: as the luma of a picture without chroma."""

    model: Denoiser

    def __call__(self, image: ArrayLike, **options: Any) -> Array:  # type: ignore[override]
        return self.apply(image[..., None], options.get("spacing"))[..., 0]  # type: ignore[index]

    def apply(self, picture: Any, spacing: Spacing | None) -> Any:
        # Three copies of one noise have the luma of three independent ones that are this much stronger.
        level = self.noise_level * 3**0.5 + (self.noise_level <= 0)
        return self.model.at_noise(picture.repeat(3, -1), level, spacing=spacing).mean(-1, keepdims=True)

    @property
    def noise_level(self) -> Any:  # type: ignore[override]
        return self.model.noise_level

    @property
    def channels(self) -> int:
        return 1

    @property
    def alignment(self) -> int:
        return self.model.alignment

    def overlap(self, spacing: Spacing | None = None) -> int | None:
        return self.model.overlap(spacing)


def warn(message: str) -> None:
    warnings.warn(message, JdenoiseWarning, stacklevel=2)


def warn_of_noise(noises: list[NoiseModel]) -> None:
    if all(noise.is_zero for noise in noises):
        warn("found no noise, so the image is unchanged; if it has some, state it with sigma or noise")
    elif doubt := describe_doubt(min(noises, key=lambda noise: np.min(noise.confidence))):
        warn(f"unsure of the noise: {doubt}; raise strength, or state the noise")


def _finite(**limits: Any) -> dict[str, Any]:
    return {name: limit for name, limit in limits.items() if is_traced(limit) or np.isfinite(limit)}


def _require_number(name: str, value: Any) -> None:
    number = value if is_traced(value) else np.asarray(value)
    if np.shape(number) or not (is_traced(value) or (number.dtype.kind in "iuf" and 0 <= number < np.inf)):
        raise InputError(f"{name} must be one finite number of at least 0, got {value!r}")
