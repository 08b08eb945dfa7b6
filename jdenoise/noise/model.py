"""The one description of noise: estimated, stated, sampled from and removed."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, Self

import jax.numpy as jnp
import numpy as np

from jdenoise.core.checks import is_traced, require_real, surely
from jdenoise.core.exports import exportable
from jdenoise.core.module import Module, constant, static
from jdenoise.errors import InputError, unknown_name
from jdenoise.imaging.arrays import count_colours, resolve_channel_axis, to_channels_last
from jdenoise.imaging.cosines import colour_basis, cosine_basis
from jdenoise.noise import text
from jdenoise.noise.draws import Draws
from jdenoise.noise.fields import LEVELS, NEUTRAL, RANKS, checked_field
from jdenoise.noise.spectrum import BANDS, BLOCK, at_each_frequency, gaussian_spectrum, interpolated


@exportable
class NoiseModel(Module):
    """Noise in an image's own units. At brightness `x`, with `s = max(x - offset, 0)`, its deviation is

        sqrt(sigma^2 + gain s + (speckle s)^2) * tone_curve(x) * variation(place)

    Every field but `opponent` may have a leading axis with one entry for each channel. A model measured on
    one frame serves every frame from the same camera and settings.

    Args:
        sigma: the deviation of the part that does not depend on brightness, such as read noise.
        gain: the image units that one photon adds, for shot noise.
        offset: the brightness of no light.
        speckle: the deviation of multiplicative noise, as a share of the signal: `1 / sqrt(looks)`.
        tone_curve: two rows, rising brightnesses and the factor at each. Beyond the ends it is constant.
        spectrum: relative deviations over 7x7 bands of vertical and horizontal frequency. None is white.
            Only ratios count. `blurred` makes one.
        opponent: whether the three entries of `spectrum` are luma, red-blue and green-magenta.
        variation: a grid of factors that spans the picture, interpolated smoothly.
        low: the value at which the noisy image was clipped from below, if it was.
        high: likewise from above.
        confidence: below 1, the estimator thought that the noise may be texture, and the other fields hold
            only this share of it. It serves to tell the user, and changes no picture.
        tails: each pixel's deviation has a random factor, whose logarithm has this deviation, as in an sCMOS
            camera. The power of the noise stays the same.
        salt_and_pepper: the share of pixels that were set to `low` or `high`.
        outliers: the share of pixels that are hot or dead, or were hit by a cosmic ray.
        rows: the deviation of an offset that each row has.
        columns: likewise for each column.

    >>> noise = NoiseModel(sigma=3, gain=2, offset=100)
    >>> print(noise)
    shot noise of gain 2 above 100, read noise of sigma 3; white
    >>> float(noise.deviation(108.0))
    5.0
    """

    sigma: Any = constant(0.0)
    _: dataclasses.KW_ONLY
    gain: Any = constant(0.0)
    offset: Any = constant(0.0)
    speckle: Any = constant(0.0)
    tone_curve: Any = constant(None)
    spectrum: Any = constant(None)
    opponent: bool = static(False)
    variation: Any = constant(None)
    low: Any = constant(None)
    high: Any = constant(None)
    confidence: Any = constant(1.0)
    tails: Any = constant(None)
    salt_and_pepper: Any = constant(None)
    outliers: Any = constant(None)
    rows: Any = constant(None)
    columns: Any = constant(None)

    def __post_init__(self) -> None:
        for name in RANKS:
            if getattr(self, name) is not None or self.__dataclass_fields__[name].default is not None:
                object.__setattr__(self, name, checked_field(name, getattr(self, name)))
        if len(counts := set(self._channel_counts())) > 1:
            raise InputError(f"the noise's fields are for different numbers of channels: {sorted(counts)}")
        if self.opponent and (np.ndim(self.spectrum) != 3 or len(self.spectrum) % 3):
            raise InputError("opponent noise needs a spectrum for each of luma and two chromas")
        low, high = self.limits
        if is_traced((low, high, self.salt_and_pepper)):
            return
        if np.any(low >= high):
            raise InputError(f"the noise's low must be below its high, got {self.low} and {self.high}")
        if self.salt_and_pepper is not None and np.any((self.salt_and_pepper > 0) & np.isinf(high - low)):
            raise InputError("salt and pepper needs the values that it sets pixels to: state low and high")

    @classmethod
    def of(cls, table: Mapping[str, Any]) -> Self:
        """From a table of the fields, as in a config. The key `blur` is the width for `blurred`."""
        known = [*RANKS, "opponent", "blur"]
        for key in table.keys() - known:
            raise unknown_name("key of a noise model", key, known)
        noise = cls(**{key: value for key, value in table.items() if key != "blur"})
        return noise.blurred(table["blur"]) if "blur" in table else noise

    @classmethod
    def parse(cls, stated: str) -> Self:
        """From text such as `"sigma=3,gain=2,offset=100"`, with the keys of `of`."""
        return cls.of(text.parse_table(stated))

    def as_text(self) -> str:
        """The text that `parse` reads back."""
        fields = [
            (field.name, getattr(self, field.name), field.default) for field in dataclasses.fields(self)
        ]
        return text.format_table(
            {name: v for name, v, default in fields if name == "sigma" or np.any(v != default)}
        )

    def __str__(self) -> str:
        return repr(self) if is_traced(self) else text.describe(self)

    def blurred(self, width: float) -> Self:
        """As strong in a pixel, but correlated like white noise under a Gaussian of `width` pixels."""
        if (
            isinstance(width, bool)
            or not isinstance(width, int | float | np.number)
            or not 0 <= width < np.inf
        ):
            raise InputError(f"the noise's blur must be a finite number of at least 0, got {width!r}")
        return self.replace(spectrum=gaussian_spectrum(width, width), opponent=False)

    def rescaled(self, slope: Any, intercept: Any) -> Self:
        """The same noise, in the image `slope * image + intercept`. The slope is positive."""
        changes = {name: getattr(self, name) for name in ("sigma", "gain", "rows", "columns", *LEVELS)}
        changes = {
            name: v * slope + (name in LEVELS) * intercept for name, v in changes.items() if v is not None
        }
        if (curve := self.tone_curve) is not None:
            is_tone = np.array([[True], [False]])  # the second row holds factors
            changes["tone_curve"] = curve * (slope * is_tone + ~is_tone) + intercept * is_tone
        return self.replace(**changes)

    def pruned(self) -> Self:
        """With None for each field that changes nothing, and one value where all channels have the same."""
        fields: dict[str, Any] = {}
        for name, rank in RANKS.items():
            if (value := getattr(self, name)) is None or is_traced(value):
                continue
            factors = value[..., 1, :] if name == "tone_curve" else value
            neutral = (
                np.max(value) if name == "spectrum" else 1 if name == "tone_curve" else NEUTRAL.get(name)
            )
            if neutral is not None and np.all(factors == neutral):
                fields[name] = None
            elif (
                np.ndim(value) > rank
                and np.all(value == value[0])
                and not (name == "spectrum" and self.opponent)
            ):
                fields[name] = value[0]
        return self.replace(**fields, opponent=self.opponent and "spectrum" not in fields)

    def for_each_of(self, channels: int) -> Self:
        """With an entry for each channel in every field that is there."""
        fields = {name: value for name in RANKS if (value := getattr(self, name)) is not None}
        shapes = {name: np.shape(value)[np.ndim(value) - RANKS[name] :] for name, value in fields.items()}
        dtype = jnp.result_type(self.sigma) if is_traced(self) else float
        return self.replace(**{k: np.zeros((channels, *shapes[k]), dtype) + v for k, v in fields.items()})

    def deviation(self, brightness: Any) -> Any:
        """The standard deviation before clipping, at a `variation` of 1. Channels are the last axis."""
        xp = jnp if is_traced((self, brightness)) else np
        signal = xp.maximum(xp.asarray(brightness) - xp.asarray(self.offset), 0)
        # In a unit of its own, since squares overflow in extreme units. Roots have no derivative at zero.
        size = self.sigma + self.gain + self.speckle * signal
        unit = xp.where(size > 0, size, 1)
        variance = (self.sigma / unit) ** 2 + (self.gain + self.speckle**2 * signal) / unit * (signal / unit)
        plain = xp.where(variance > 0, unit * xp.sqrt(xp.where(variance > 0, variance, 1)), 0)
        return plain * self._tone_factor(xp.asarray(brightness))

    def sample(self, clean: Any, key: Any, *, channel_axis: int | str | None = "auto") -> Any:
        """`clean` with this noise, as floats. Shot noise is Poisson and speckle is Gamma.

        `key` is a JAX key, for a JAX array and for tracing, or else a NumPy generator or a seed.
        Axes are read as in `jd.denoise`, and alpha gets no noise.
        """
        draws = Draws(key)
        xp, image = draws.xp, draws.xp.asarray(clean)
        require_real(image)
        image = image.astype(xp.promote_types(image.dtype, xp.float32))
        axis = resolve_channel_axis(image.shape, channel_axis)
        picture, alpha = xp.split(to_channels_last(image, axis), [count_colours(image.shape, axis)], -1)
        noise = self.of_channels(slice(None), picture.shape[-1])
        signal = xp.maximum(picture - noise.offset, 0)
        lit = signal if _is_zero(noise.speckle) else draws.speckled(signal, noise.speckle)
        lit = lit if _is_zero(noise.gain) else draws.counted(lit, noise.gain)
        error = lit - signal + noise.sigma * draws.normal(picture.shape)
        if noise.tails is not None:
            error = error * xp.exp(noise.tails * (draws.normal(picture.shape) - noise.tails))
        if noise.spectrum is not None:
            error = draws.correlated(error, noise.unit_spectrum(), opponent=noise.opponent)
        factor = noise._tone_factor(picture) * noise.variation_at(picture.shape[-3:-1])
        # Summed in this order, photon counts stay whole numbers.
        noisy = (picture - signal) + (signal + error * factor)
        noisy = xp.concatenate([draws.recorded(noise, noisy, picture).astype(image.dtype), alpha], -1)
        return noisy[..., 0] if axis is None else xp.moveaxis(noisy, -1, axis)

    @property
    def depends_on_brightness(self) -> bool:
        return not (_is_zero(self.gain) and _is_zero(self.speckle) and self.tone_curve is None)

    @property
    def is_zero(self) -> bool:
        """Whether it is known that there is no noise at all."""
        return all(map(_is_zero, (self.sigma, self.gain, self.speckle, self.has_defects)))

    @property
    def has_defects(self) -> Any:
        """For each channel, whether it has salt and pepper, outliers, or offsets of lines."""
        amounts = (self.salt_and_pepper, self.outliers, self.rows, self.columns)
        return sum(amount > 0 for amount in amounts if amount is not None) > 0

    @property
    def limits(self) -> tuple[Any, Any]:
        """`low` and `high`, infinite where there is no clipping."""
        return -np.inf if self.low is None else self.low, np.inf if self.high is None else self.high

    def unit_spectrum(self) -> Any:
        """The spectrum as `(channels, 7, 7)`, scaled so that it leaves the deviation in a pixel as it is."""
        spectrum = self.spectrum.reshape(-1, BANDS, BANDS)
        size = root_mean_square(spectrum)
        return spectrum / ((size**2).mean() ** 0.5 if self.opponent else size[:, None, None])

    def variation_at(self, shape: Sequence[int], window: Sequence[slice] | None = None) -> Any:
        """The factors `(height, width, channels)` in a window of a picture of `shape`, or 1."""
        if self.variation is None:
            return 1.0
        grid = _logarithm(self.variation).reshape(-1, *self.variation.shape[-2:])
        rows, columns = (
            _cosine_interpolation(knots, (np.arange(span.start, span.stop) + 0.5) / side)
            for knots, side, span in zip(
                grid.shape[1:], shape, window or [slice(0, n) for n in shape], strict=True
            )
        )
        return interpolated(grid, rows, columns)

    def of_channels(self, channels: slice, count: int) -> Self:
        """The noise of some of an image's `count` channels."""
        for stated in set(self._channel_counts()) - {count}:
            raise InputError(f"the noise is for {stated} channel(s), and the image has {count}")
        if range(count)[channels] == range(count):
            return self
        values = {name: getattr(self, name) for name in RANKS}
        if self.opponent:
            powers = (colour_basis(3)[..., None, None] ** 2 * self.spectrum[:, None] ** 2).sum(0)
            values["spectrum"] = powers**0.5
        picked = {name: v[channels] if np.ndim(v) > RANKS[name] else v for name, v in values.items()}
        return self.replace(**picked, opponent=False)

    def of_frames(self, frames: np.ndarray, count: int) -> Self:
        """The noise of these `frames` of a grey stack that has `count`."""
        whole = self.of_channels(slice(None), count)
        return self.replace(
            **{name: v[frames] for name, rank in RANKS.items() if np.ndim(v := getattr(whole, name)) > rank}
        )

    def repeated(self, frames: int) -> Self:
        """The noise of a picture whose channels are those of so many frames in turn."""
        own = {name: v for name, rank in RANKS.items() if np.ndim(v := getattr(self, name)) > rank}
        return self.replace(
            **{name: value[np.tile(np.arange(len(value)), frames)] for name, value in own.items()}
        )

    @classmethod
    def stack(cls, channels: Sequence[Self]) -> Self:
        """One model from those of single channels, whose tables must agree in size."""
        if len(channels) == 1:
            return channels[0]
        fields: dict[str, Any] = {}
        for name in RANKS:
            values = [getattr(noise, name) for noise in channels]
            if (example := next((value for value in values if value is not None), None)) is not None:
                neutral = np.full_like(example, NEUTRAL.get(name, 1))
                if name == "tone_curve":
                    neutral = np.stack([example[0], np.ones_like(example[1])])
                fields[name] = np.stack([neutral if value is None else value for value in values])
        return cls(**fields)

    def _channel_counts(self) -> list[int]:
        values = ((getattr(self, name), rank) for name, rank in RANKS.items())
        return [len(value) for value, rank in values if np.ndim(value) > rank]

    def _tone_factor(self, brightness: Any) -> Any:
        if self.tone_curve is None:
            return 1.0
        tones, factors = self.tone_curve[..., 0, :], self.tone_curve[..., 1, :]
        if is_traced((self.tone_curve, brightness)):  # `jnp.interp` would compile a search for each channel
            passed = ((brightness[..., None] - tones[..., :-1]) / jnp.diff(tones)).clip(0, 1)
            return factors[..., 0] + (passed * jnp.diff(factors)).sum(-1)
        if tones.ndim == 1:
            return np.interp(brightness, tones, factors)
        brightness = brightness + np.zeros(len(tones))
        return np.stack(
            [np.interp(brightness[..., k], *curve) for k, curve in enumerate(self.tone_curve)], -1
        )


def root_mean_square(spectrum: Any) -> Any:
    """For each channel, the deviation in a pixel of noise with this spectrum."""
    return (at_each_frequency(_logarithm(spectrum), 4 * BLOCK, 4 * BLOCK) ** 2).mean((0, 1)) ** 0.5


def _logarithm(table: Any) -> Any:
    return table.__array_namespace__().log(table).astype(np.float32)


def _is_zero(value: Any) -> bool:
    return surely(value == 0)


def _cosine_interpolation(knots: int, places: np.ndarray) -> np.ndarray:
    """From values at the centres of `knots` cells to `places` from 0 to 1, mirrored beyond."""
    orders = np.arange(knots)
    waves = np.cos(np.pi * np.outer(places, orders)) * np.sqrt(np.where(orders, 2, 1) / knots)
    return waves @ cosine_basis(knots)
