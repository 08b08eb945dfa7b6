"""Labelled examples for the noise estimator: `python -m train.noise_examples PHOTOS OUT`.

Each is the survey of a photograph or a drawn scene under simulated noise, with the noise that was added.
Shards are seeded by their number, and those that exist are kept. Shard 0 is for validation, and has
photographs of its own.
"""

import argparse
from pathlib import Path
from typing import Any

import jax
import numpy as np
from numpy.random import Generator
from PIL import Image
from scipy import ndimage

from jdenoise.imaging.pictures import Picture
from jdenoise.inference import measuring, programs
from jdenoise.inference.sampling import take_sample
from jdenoise.noise import EXPECTABLE
from jdenoise.noise.model import NoiseModel
from jdenoise.noise.network import TRAITS, memberships
from jdenoise.noise.sample import Expected, Patches
from jdenoise.noise.spectrum import AREAS, BANDS
from jdenoise.noise.survey import FINE, Survey, survey
from jdenoise.training import camera
from jdenoise.training.scenes import draw_scene, log_uniform, smooth_field
from jdenoise.training.simulator import KINDS, Simulation, simulate
from train import noise_scenes

BLOCKS, SHARD, HELD_OUT_EVERY = 192, 500, 10
# A trait counts where it changes the deviation by about this share.
NOTICEABLE = 0.06
# A denoiser of Gaussian noise keeps the dark tail of compressed speckle. This factor on it gains most.
SPECKLE_HEADROOM = 1.3
UNIFORM = ("white", "correlated", "coarse_under_white", "tomography")  # alike at every brightness
# For each kind of noise, the share of its pictures that are each of these scenes.
HARD_SCENES = {
    noise_scenes.regions: {"none": 0.05, "white": 0.015, "correlated": 0.02},
    noise_scenes.anatomy: {"none": 0.04, "white": 0.08, "magnitude": 0.5, "correlated": 0.04, "shot": 0.05}
    | {"tomography": 0.2},
    noise_scenes.layers: {"compressed_speckle": 0.4, "speckle": 0.1},
    noise_scenes.fur: {"none": 0.04, "white": 0.025, "shot": 0.01, "camera": 0.01},
    noise_scenes.small_print: {"none": 0.02, "white": 0.03, "shot": 0.01},
    noise_scenes.waves: {"none": 0.08, "white": 0.02, "shot": 0.02, "correlated": 0.04, "camera": 0.01}
    | {"photomultiplier": 0.15},
    noise_scenes.stripes: {"none": 0.03, "white": 0.03, "shot": 0.02, "camera": 0.02},
    noise_scenes.codes: {"none": 0.04, "white": 0.02, "shot": 0.01, "camera": 0.005},
    noise_scenes.phantom: {"white": 0.02, "tomography": 0.4, "coarse_under_white": 0.3, "path_traced": 0.4},
    noise_scenes.luminous: {"counts": 0.25, "shot": 0.1, "photomultiplier": 0.08, "speckle": 0.1}
    | {"white": 0.015, "none": 0.005},
}
# The share of each kind's pictures that are in colour, where that is not `USUALLY_IN_COLOUR`.
IN_COLOUR = {
    "camera": 0.7,
    "none": 0.45,
    "white": 0.35,
    "correlated": 0.4,
    "path_traced": 0.85,
    "tomography": 0,
}
USUALLY_IN_COLOUR = 0.15


def read_photographs(folder: Path, *, held_out: bool) -> list[Image.Image]:
    paths = sorted(path for path in folder.iterdir() if path.suffix in Image.registered_extensions())
    chosen = [path for index, path in enumerate(paths) if (index % HELD_OUT_EVERY == 0) == held_out]
    return [Image.open(path).convert("RGB") for path in chosen]


def draw_content(
    photographs: list[Image.Image], rng: Generator, side: int, channels: int, kind: str
) -> np.ndarray:
    if hard := [scene for scene, shares in HARD_SCENES.items() if rng.random() < shares.get(kind, 0)]:
        picture = hard[0](rng, side)[..., None] * (rng.uniform(0.6, 1, 3) if channels == 3 else 1)
        if hard[0] is noise_scenes.phantom and channels == 3:  # each ellipse in a colour of its own
            picture = picture * np.dstack([2 * noise_scenes.phantom(rng, side) for _ in range(3)])
    elif kind == "white" and rng.random() < 0.12:  # lights of thousands of sigma, as 16 bits can hold
        picture = draw_scene(rng, side, channels, rng.choice(["stars", "stars", "spectrum", "cells"]))
        picture = 0.3 + rng.choice([-1, 1, 1]) * log_uniform(rng, 5, 5000) * (picture - picture.min())
    elif rng.random() < (0.25 if kind == "none" else 0.08):  # the scene that is hardest to judge
        picture = draw_scene(rng, side, channels, "grit")
    elif rng.random() < {"camera": 0.2, "none": 0.4, "white": 0.35}.get(kind, 0.55):
        scene = rng.choice([None, "cells"]) if kind in ("counts", "shot", "photomultiplier") else None
        picture = (
            draw_scene(rng, side, channels, scene)
            if rng.random() < 0.97
            else np.full((side, side, channels), 0.5)
        )
    else:
        # A camera's own pixels are softer than a published photograph's, and a thumbnail's are sharper.
        scales = [0.15, 0.3, 0.5, 0.7, 1, 1.5] if kind == "camera" else [1, 1, 1, 1.5, 2, 3, 0.5]
        picture = _crop(photographs[rng.integers(len(photographs))], rng, side, rng.choice(scales), channels)
        if rng.random() < 0.2:
            picture = picture ** log_uniform(rng, 0.6, 3)
    if hard == [noise_scenes.anatomy] and kind != "none":  # in coarse voxels the noise is weak
        picture = picture * log_uniform(rng, 1, 8)
    elif kind != "none" and rng.random() < 0.25:
        picture = picture * (contrast := log_uniform(rng, 0.1, 1)) + rng.choice([0, rng.random()]) * (
            1 - contrast
        )
    if channels == 1 and kind in ("none", "white", "shot") and rng.random() < 0.06:  # a sensor's raw mosaic
        tint = rng.uniform(0.3, 1, 3) * np.exp(
            0.2 * np.dstack([smooth_field(rng, side, 8) for _ in range(3)])
        )
        picture = (picture * tint * camera.bayer_sites(side, side)).sum(-1, keepdims=True)
    return np.ascontiguousarray(np.rot90(picture, rng.integers(4)), np.float32)


def _crop(photograph: Image.Image, rng: Generator, side: int, scale: float, channels: int) -> np.ndarray:
    span = min(round(side * scale), *photograph.size)
    corners = rng.integers(np.array(photograph.size) - span + 1, size=(rng.choice([1, 1, 4]), 2)).tolist()
    # The busiest of several, since texture without a calm spot is what is hard to tell from noise.
    crop = max((photograph.crop((x, y, x + span, y + span)) for x, y in corners), key=_activity)
    crop = crop.convert("RGB" if channels == 3 else "L")
    picture = np.asarray(crop, np.float32).reshape(span, span, -1) / 255
    kernel = rng.choice([Image.Resampling.BOX, Image.Resampling.BICUBIC, Image.Resampling.LANCZOS])
    if span != side:
        picture = camera.resized(picture, side, side, Image.Resampling(kernel))
    if rng.random() < 0.12:  # sharpened, which lifts fine texture towards the look of noise
        picture = picture + rng.uniform(0.3, 1.5) * (
            picture - ndimage.gaussian_filter(picture, (0.8, 0.8, 0))
        )
    return picture.clip(0, 1)


def _activity(crop: Image.Image) -> float:
    lines = np.asarray(crop.resize((crop.width, 12), Image.Resampling.NEAREST), np.float32)
    return float(np.sqrt(np.abs(np.diff(lines, axis=1))).mean())


def with_gaps(noisy: np.ndarray, rng: Generator) -> np.ndarray:
    """At times, a region or scattered pixels that are missing, or that hold a constant."""
    choice, side = rng.random(), len(noisy)
    if choice > 0.15:
        return noisy
    region = (smooth_field(rng, side, 3) > rng.uniform(-0.5, 0.8))[..., None]
    if choice < 0.06:
        far = rng.choice([-1, 1]) * log_uniform(rng, 1, 200)
        return np.where(region, rng.choice([0, 1, rng.random(), far]), noisy)
    holes = rng.random((side, side, 1)) < rng.choice([log_uniform(rng, 0.005, 0.3), rng.uniform(0.1, 0.85)])
    return np.where(holes | (region & (choice < 0.08)), np.nan, noisy)


def with_defects(simulation: Simulation, rng: Generator) -> tuple[np.ndarray, list[str], Expected]:
    """The noisy picture, those of `EXPECTABLE` that it has been given, and what its user expects."""
    noisy, (side, _, channels) = simulation.noisy, simulation.noisy.shape
    deviation = np.std(noisy - simulation.clean) or np.ptp(noisy) * log_uniform(rng, 0.005, 0.05)
    defects = [
        kind for kind, share in zip(EXPECTABLE, (0.08, 0.04, 0.04), strict=True) if rng.random() < share
    ]
    for kind in (kind for kind in defects if kind != "outliers"):
        offsets = NoiseModel(**{kind: deviation * log_uniform(rng, 0.4, 6)})
        noisy = noisy + offsets.sample(0 * noisy[..., : rng.choice([1, channels])], rng)
    if "outliers" in defects:
        count = max(round(side**2 * log_uniform(rng, 3e-4, 0.03)), 4)
        least = max(10 * deviation, np.ptp(simulation.clean) * log_uniform(rng, 0.03, 0.5))
        heights = least * rng.choice([2, 5, 100]) ** rng.random(count)
        heights *= np.where(rng.random(count) < rng.choice([1, 1, 0.75, 0.5, 0]), 1, -1)
        places, directions = rng.uniform(0, side, (2, count)), rng.normal(0, 0.7, (2, count))
        spikes, lengths = np.zeros((side, side, 1)), rng.integers(1, rng.choice([2, 2, 6]), count)
        for step in range(lengths.max()):  # a cosmic ray leaves a track
            spikes[*(places + step * directions).astype(int)[:, step < lengths] % side, 0] = heights[
                step < lengths
            ]
        noisy = noisy + spikes * (
            rng.random(noisy.shape) < 0.5 if channels == 3 and rng.random() < 0.5 else 1
        )
    elif rng.random() < 0.02:
        noisy = NoiseModel(salt_and_pepper=log_uniform(rng, 0.005, 0.5), low=0, high=1).sample(noisy, rng)
    # Each choice of what to expect is a program to compile, so they are few.
    if rng.random() > (0.35 if defects else 0.02):
        return noisy, defects, Expected()
    return noisy, defects, Expected(tuple(defects) if len(defects) == channels == 1 else EXPECTABLE)


def surveyed(patches: Patches) -> tuple[dict[str, Any], Any]:
    blocks = survey(patches)
    return blocks._asdict(), memberships(blocks)


def labels(simulation: Simulation, defects: list[str], blocks: Survey) -> dict[str, np.ndarray]:
    """The level in each block, the spectrum and the traits, as the network should give them."""
    if simulation.kind == "none":
        return {
            "level": 0 * blocks.tone,
            "spectrum": np.zeros((3, BANDS**2)),
            "traits": np.isin(TRAITS, defects),
            "tails": np.zeros(()),
        }
    noise, side = simulation.true_noise(), len(simulation.clean)
    spectrum = np.broadcast_to(noise.spectrum, (3, BANDS, BANDS))
    fine = np.sqrt((spectrum**2 * FINE).sum((1, 2)).mean())
    spectrum = np.log(np.maximum(spectrum, spectrum.max() / 40) / fine)
    at = (*(blocks.place * side).astype(int).T, blocks.channel)
    tones = ndimage.uniform_filter(simulation.clean, (8, 8, 0))[at]
    by_tone = np.log(noise.deviation(np.tile(tones[:, None], simulation.clean.shape[-1])))
    by_tone = by_tone[np.arange(len(tones)), blocks.channel]
    by_place = np.log(np.broadcast_to(noise.variation_at((side, side)), simulation.clean.shape)[at])
    by_channel = (np.bincount(blocks.channel, by_tone) / np.bincount(blocks.channel).clip(1))[blocks.channel]
    by_colour = (spectrum * AREAS).sum((1, 2))
    chance = 16 / side  # the spread that so few pixels give to white noise
    sizes = abs(simulation.unclipped - simulation.clean) / noise.deviation(simulation.clean)
    sizes = sizes / noise.variation_at((side, side))
    tails = np.sqrt(max(np.log(2 / np.pi * np.mean(sizes**2) / np.mean(sizes) ** 2), 0))
    traits = {kind: kind in defects for kind in EXPECTABLE} | {
        "heavy_tailed": simulation.kind == "heavy_tailed" and tails > 0.2,
        "noisy": True,
        "correlated": np.sqrt(((spectrum - by_colour[:, None, None]) ** 2 * AREAS).sum() / 3)
        > 0.04 + 0.6 * chance,
        "chromatic": by_colour.std() > NOTICEABLE,
        "channel_dependent": by_channel.std() > NOTICEABLE,
        "signal_dependent": simulation.kind not in UNIFORM and (by_tone - by_channel).std() > NOTICEABLE,
        "varying": by_place.std() > NOTICEABLE,
    }
    headroom = SPECKLE_HEADROOM if simulation.kind == "compressed_speckle" else 1
    level = by_tone + by_place + np.log(headroom * fine / blocks.unit)
    return {
        "level": level,
        "spectrum": spectrum.reshape(3, -1),
        "traits": np.array([traits[t] for t in TRAITS]),
        "tails": np.array(tails),
    }


def draw_simulation(
    photographs: list[Image.Image], rng: Generator, side: int, kinds: list[str]
) -> Simulation:
    shares = np.array([KINDS[kind][1] for kind in kinds])
    kind = str(rng.choice(kinds, p=shares / shares.sum()))
    channels = 3 if rng.random() < IN_COLOUR.get(kind, USUALLY_IN_COLOUR) else 1
    return simulate(draw_content(photographs, rng, side, channels, kind), rng, kind)


def example(photographs: list[Image.Image], rng: Generator, kinds: list[str]) -> dict[str, np.ndarray]:
    while True:
        simulation = draw_simulation(
            photographs, rng, rng.choice([24, 48, 96, 96, 128, 128, 160, 192, 192, 256]), kinds
        )
        noisy, defects, expected = with_defects(simulation, rng)
        sample = take_sample(Picture.of(with_gaps(noisy, rng), -1))
        patches = measuring.patches(sample, BLOCKS, expected)
        fields, members = jax.device_get(programs.run(surveyed, patches, is_large=True))
        blocks = Survey(**fields)
        if blocks.is_used.any() and (
            simulation.kind == "none" or np.any(simulation.noisy != simulation.clean)
        ):
            break
    members, blocks = jax.tree.map(
        lambda rows: rows[blocks.is_used] if rows.shape[:1] == (BLOCKS,) else rows, (members, blocks)
    )
    rows = {"features": blocks.features, "bands": blocks.bands, "members": members}
    rows |= labels(simulation, defects, blocks._replace(unit=blocks.unit * sample.scene.span))
    order = np.resize(rng.permutation(len(members)), BLOCKS)
    rows |= {name: rows[name][order] for name in ("features", "bands", "members", "level")}
    return rows | {"kind": np.array(list(KINDS).index(simulation.kind))}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("photographs", type=Path)
    parser.add_argument("out", type=Path)
    parser.add_argument("--shards", type=int, default=110, help=f"of {SHARD} examples and 50 MB each")
    parser.add_argument(
        "--first", type=int, default=0, help="the first shard, to share the work between cores"
    )
    parser.add_argument("--kinds", nargs="+", choices=KINDS, default=list(KINDS), help="of noise")
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    sets = {
        held_out: read_photographs(arguments.photographs, held_out=held_out) for held_out in (True, False)
    }
    for shard in range(arguments.first, arguments.shards):
        if not (path := arguments.out / f"{shard:03}.npz").exists():
            rng = np.random.default_rng(shard)
            examples = [example(sets[shard == 0], rng, arguments.kinds) for _ in range(SHARD)]
            arrays = {name: np.stack([e[name] for e in examples]).astype(np.float16) for name in examples[0]}
            with (partial := path.with_suffix(".partial")).open("wb") as stream:
                np.savez(stream, **arrays)
            partial.replace(path)
