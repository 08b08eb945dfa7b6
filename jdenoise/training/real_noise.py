"""The noise that training pictures bring along: measured once for each, and checked against the loss."""

import dataclasses
import math
import statistics
from typing import Any, NamedTuple

import numpy as np

from jdenoise.errors import InputError, warn
from jdenoise.imaging.pictures import Picture
from jdenoise.inference.measuring import Estimate, measure_picture
from jdenoise.inference.sampling import Sampler
from jdenoise.noise.model import NoiseModel
from jdenoise.noise.removal import Steps
from jdenoise.training import pairs
from jdenoise.training.corruption import Levels
from jdenoise.training.sources import Source

# Of the squared difference within a pair. A clean target has none of it, and a second copy has half.
_NOISY_TARGET_SHARES = (0.25, 0.9)
# Versions that differ by this many times their noise differ in what they show.
_MISMATCH = 4.0
# The `similarity` of two views of one scene is above this.
_ALIKE = 0.9

_CORRELATED = "the noise is correlated between pixels, which a loss without targets takes for detail"
_DEFECTIVE = "the noise has outliers, heavy tails or offsets of lines, which mislead a loss without targets"
_REMEDY = ". A second exposure of each scene would serve as a target"


class RealNoise(NamedTuple):
    """Sources that know their noise, and its level. `objection` says why they alone cannot teach a model."""

    sources: list[Source]
    levels: Levels
    objection: str | None = None


def with_targets(found: list[Source], stated: Any, *, are_repeats: bool) -> RealNoise:
    """For pairs or repeats. `stated` is a sigma, a `NoiseModel` or None."""
    found = pairs.matched(found, are_repeats=are_repeats)
    squares, shares = np.transpose([_difference(source.read()) for source in found])
    if not squares.any():
        raise InputError("the noisy images show no noise to learn from")
    if are_repeats:
        shares = np.array([1 / source.shape[0] for source in found])
    else:
        share, (least, most) = np.average(shares, weights=squares), _NOISY_TARGET_SHARES
        if shares.max() >= most:
            raise InputError(
                f"the partner of {found[shares.argmax()].name} holds the noise, and that image does not: "
                "the noisy and the clean images seem to be swapped"
            )
        shares = np.full(len(found), share if share > least else 0)
    sources, sigmas = [], np.sqrt((1 - shares) * squares)
    for source, sigma, target_variance in zip(found, sigmas, shares * squares, strict=True):
        noise, apparent = (
            noise_of(source.read()[0])[:2] if stated is None else (_as_model(stated, source), np.inf)
        )
        if sigma > _MISMATCH * apparent > 0:
            _refuse_if_unlike(source)
        if noise.is_zero:  # `denoise` will need to be told, and here the pair can tell
            noise = NoiseModel(sigma)
        if not noise.is_zero:
            sources.append(dataclasses.replace(source, noise=noise, target_variance=target_variance))
    return RealNoise(sources, _levels(stated, math.sqrt(np.mean(sigmas**2))))


def without_targets(found: list[Source], stated: Any) -> RealNoise:
    """For noisy pictures alone, of which only those with noise that is independent between pixels serve."""
    estimates = [noise_of(source.read()[0]) for source in found]
    noises = [
        e.noise if stated is None else _as_model(stated, s) for s, e in zip(found, estimates, strict=True)
    ]
    if all(noise.is_zero for noise in noises):
        raise InputError("the noisy images show no noise to learn from")
    sigma = np.median(
        [estimate.sigma for estimate in estimates if estimate.sigma] or [_rms(noises[0], found[0])]
    )
    judged = [
        # These losses aim at the mean of the clipped noisy values, so the clipping is not to be undone.
        (
            dataclasses.replace(source, noise=noise.replace(low=None, high=None, salt_and_pepper=None)),
            objection_to(noise) or objection_to(estimate.noise),
        )
        for source, noise, estimate in zip(found, noises, estimates, strict=True)
        if not noise.is_zero
    ]
    suited = [source for source, objection in judged if not objection]
    if len(objections := [objection for _, objection in judged if objection]) >= len(suited):
        return RealNoise(
            [source for source, _ in judged], _levels(stated, sigma), statistics.mode(objections)
        )
    if left_out := len(found) - len(suited):
        warn(f"left out {left_out} of {len(found)} images, whose noise does not suit or was not found")
    return RealNoise(suited, _levels(stated, sigma))


def objection_to(noise: NoiseModel) -> str | None:
    """Why pictures with this noise cannot teach a model by themselves."""
    cause = (
        _CORRELATED if noise.spectrum is not None else _DEFECTIVE if Steps.suiting(noise).defects else None
    )
    return cause and cause + _REMEDY


def in_own_colours(found: list[Source]) -> list[Source]:
    """RGB sources as `jd.denoise` takes most of them: in colour, or grey if the channels share noise."""
    if found[0].shape[3:] != (3,):
        return found
    coloured = [source for source in found if _sampler(source.read()[0]).has_colour_noise]
    if 2 * len(coloured) <= len(found):
        return [source.in_grey() for source in found]
    if left_out := len(found) - len(coloured):
        warn(f"left out {left_out} of {len(found)} images, which are grey among colour ones")
    return coloured


def noise_of(pixels: np.ndarray) -> Estimate:
    """What `jd.denoise` finds in `(*spatial, channels)`."""
    return measure_picture(_sampler(pixels))


def _sampler(pixels: np.ndarray) -> Sampler:
    return Sampler(Picture.of(np.moveaxis(pixels, -1, 0), 0))  # so that no channel is read as alpha


def _refuse_if_unlike(source: Source) -> None:
    """For versions that differ by far more than the noise that was found, which may be too little."""
    first, *others = source.read()
    message = f"{source.name} differs from its partner by far more than its noise"
    if min(pairs.similarity(first, other) for other in others) < _ALIKE:
        raise InputError(f"{message}: they show different scenes, or are not aligned by a shift")
    warn(f"{message}: are they aligned?")


def _difference(versions: np.ndarray) -> tuple[float, float]:
    """The mean squared difference of the first version and the others' mean, and that target's share of it.

    Noise in the target shows as the covariance of the two. Neighbours' differences keep the scene out.
    """
    target = versions[1:].mean(0, dtype=float)
    difference = target - versions[0]
    fine_difference, fine_target = np.diff(difference, axis=-2), np.diff(target, axis=-2)
    share = np.vdot(fine_difference, fine_target) / (np.vdot(fine_difference, fine_difference) or 1)
    return float(np.mean(difference**2)), float(share)


def _as_model(stated: Any, source: Source) -> NoiseModel:
    if isinstance(stated, NoiseModel):
        return stated.of_channels(slice(None), source.shape[-1])
    if not (levels := Levels.of(stated)).is_single:
        raise InputError(f"sigma must be one number for images that have their own noise, got {stated}")
    return NoiseModel(levels.low)


def _rms(noise: NoiseModel, source: Source) -> float:
    return math.sqrt(np.mean(noise.deviation(source.mean) ** 2))


def _levels(stated: Any, found: float) -> Levels:
    return Levels.of(found if isinstance(stated, NoiseModel | None) else stated)
