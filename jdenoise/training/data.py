"""From the data that `fit` or a config names to a `Feed`. Both take the one way through here."""

import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, TypeGuard

import numpy as np

from jdenoise.core.checks import require_count
from jdenoise.errors import InputError, unknown_name
from jdenoise.imaging.folders import holds_pairs, one_side, paired_paths
from jdenoise.noise.estimation import estimate_sigma
from jdenoise.training import sources
from jdenoise.training.batches import Batches, Feed, Scenes
from jdenoise.training.sources import Layout, Source
from jdenoise.training.streams import Stream

Images = Iterable[Any] | str | os.PathLike[str]

_LAYOUTS = ("grey", "colour", "volume")


def make_feed(
    *,
    clean: Images | None,
    noisy: Images | None,
    batches: Iterable[Any] | None,
    scenes: Scenes | None,
    scene_share: float | None,
    sigma: float | Sequence[float] | None,
    noise: Any,
    is_blind: bool,
    layout: Layout,
    channel_axis: int | str | None,
    crop: int,
    size: int,
    steps: int,
    seed: int,
    validation: float,
    shrink: float,
    memory: float,
) -> Feed:
    """The arguments are those of `jd.fit`. `is_blind` says that the loss looks at no clean image."""
    require_count("steps", steps, least=1)
    require_count("the seed", seed, least=0)
    if not 0 <= validation < 1:
        raise InputError(f"the validation fraction must be at least 0 and below 1, got {validation}")
    if layout not in _LAYOUTS:
        raise unknown_name("layout", layout, _LAYOUTS)
    is_own_noise = not isinstance(noise, str)
    if batches is not None:
        if is_own_noise or any(other is not None for other in (clean, noisy, scenes)):
            raise InputError(
                "batches of your own take the place of images, scenes and noise: pass them alone"
            )
        return Stream(
            batches, sigma=sigma, steps=steps, seed=seed, validation=validation, channel_axis=channel_axis
        )
    if clean is None and noisy is None and scenes is None:
        raise InputError("there is nothing to learn from: give images, scenes or batches")
    if is_blind and noisy is None:
        clean, noisy = None, clean
    elif (
        _is_folder(clean)
        and noisy is None
        and sigma is None
        and not is_own_noise
        and holds_pairs(Path(clean))
    ):
        clean, noisy = Path(clean, "clean"), Path(clean, "noisy")
    if noisy is not None and clean is None and not is_blind:
        raise InputError("noisy images alone need the loss 'sure' or 'mask'")
    if is_own_noise and (noisy is not None or is_blind):
        raise InputError("noise is added to clean images only, and these have noise of their own")
    found = _sources(clean, noisy, layout, channel_axis)
    if noisy is not None:
        sigma = _own_sigma(found, sigma, are_pairs=clean is not None)
    training, held_out = sources.split(found, validation, seed)
    return Batches(
        training=training,
        validation=(held_out or training) if validation else None,
        sigma=sigma,
        kind=noise if noisy is None else None,
        crop=crop,
        size=size,
        steps=steps,
        seed=seed,
        scenes=scenes,
        scene_share=1.0 if not found else 0.25 if scene_share is None else scene_share,
        layout=layout,
        shrink=shrink,
        memory=memory if _is_folder(clean) or _is_folder(noisy) else np.inf,
    )


def _is_folder(images: Any) -> TypeGuard[str | os.PathLike[str]]:
    return isinstance(images, str | os.PathLike)


def _sources(clean: Any, noisy: Any, layout: Layout, channel_axis: int | str | None) -> list[Source]:
    if clean is not None and noisy is not None:
        if _is_folder(clean) != _is_folder(noisy):
            raise InputError("the clean and the noisy images must both be folders, or both be arrays")
        if _is_folder(clean):
            return sources.from_files(paired_paths(Path(noisy), Path(clean)), layout)
        return sources.from_array_pairs(noisy, clean, channel_axis)
    images = clean if noisy is None else noisy
    if _is_folder(images):
        return sources.from_files(zip(one_side(Path(images), "clean" if noisy is None else "noisy")), layout)
    return [] if images is None else sources.from_arrays(images, channel_axis)


def _own_sigma(found: list[Source], stated: Any, *, are_pairs: bool) -> float:
    if np.ndim(stated) and np.ptp(stated):
        raise InputError(f"sigma must be one number for images that have their own noise, got {stated}")
    if stated is not None:
        return stated
    if are_pairs:
        sigma = np.sqrt(np.mean([source.pair_error**2 for source in found]))
    else:
        sigma = np.median([estimate_sigma(source.read()[0], channel_axis=-1) for source in found[:16]])
    if sigma == 0:
        raise InputError("the noisy images show no noise to learn from")
    return float(sigma)
