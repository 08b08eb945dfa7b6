"""`jdenoise evaluate`."""

import math
from json import dumps
from pathlib import Path
from typing import TYPE_CHECKING, Any

from jdenoise.cli.cache import compilation_cache
from jdenoise.cli.console import progress_bar, show
from jdenoise.cli.options import Flag
from jdenoise.errors import InputError
from jdenoise.imaging.folders import holds_pairs, image_paths, paired_paths

if TYPE_CHECKING:
    from jdenoise.inference.evaluation import Score

ADDED_SIGMA = 25.0


def evaluate(
    folder: Path,
    /,
    *,
    method: str = "best",
    sigma: float | None = None,
    blind: Flag = False,
    grey: Flag = False,
    seed: int = 0,
    json: Flag = False,
) -> None:
    """Score a method on clean images, by adding noise and removing it, or on noisy and clean pairs.

    Args:
        folder: The clean images, or a folder whose noisy/ and clean/ hold pairs of the same name.
        method: The name of a method, or the path of a saved model.
        sigma: The deviation of the noise to add, in the images' units: 25 by default. For pairs, that of
            their noise, which by default is measured.
        blind: Let the method measure the noise instead of telling it sigma.
        grey: Convert colour images to grey first.
        seed: The seed of the first image's noise.
        json: Print JSON, with every image's scores.
    """
    if (sigma is not None and not 0 < sigma < math.inf) or seed < 0:
        raise InputError(f"--sigma must be positive and --seed at least 0, got {sigma} and {seed}")
    pairs = paired_paths(folder) if holds_pairs(folder) else []
    paths = [noisy for noisy, _ in pairs] or image_paths(folder)
    sigma = sigma if pairs else sigma or ADDED_SIGMA

    from jdenoise.inference.evaluation import mean_score, score_images, score_pairs
    from jdenoise.inference.pipeline import denoise

    def run(noisy: Any) -> Any:
        return denoise(noisy, method, sigma=None if blind else sigma)

    rows: list[tuple[Score, ...]] = []  # for pairs the score before denoising, and then the one after
    with compilation_cache(), progress_bar("evaluating") as update:
        added = score_images(run, paths, sigma or ADDED_SIGMA, seed=seed, grey=grey)
        for row in score_pairs(run, pairs, grey=grey) if pairs else zip(added):
            rows.append(row)
            update(len(rows), len(paths))
    *before, mean = means = tuple(map(mean_score, zip(*rows, strict=True)))
    if json:
        names = [path.relative_to(folder).as_posix() for path in paths]
        images = [{"name": name, **_as_json(row)} for name, row in zip(names, rows, strict=True)]
        print(dumps({"method": method, "sigma": sigma, **_as_json(means), "images": images}, indent=2))
        return
    subject = f"{len(paths)} pairs" if pairs else f"{len(paths)} images at sigma {sigma:g}"
    show(f"{method} on {subject}: PSNR {mean.psnr:.2f} dB, SSIM {mean.ssim:.4f}, RRMSE {mean.rrmse:.2%}")
    if before:
        gain, path = min(
            (after.psnr - noisy.psnr, path) for (noisy, after), path in zip(rows, paths, strict=True)
        )
        show(
            f"the noisy images score {before[0].psnr:.2f} dB; the least gain is {gain:.2f} dB, on {path.name}"
        )


def _as_json(row: tuple["Score", ...]) -> dict[str, Any]:
    # JSON has no infinity, which a perfect result or a black image gives.
    *before, after = (
        {k: v if math.isfinite(v) else None for k, v in score._asdict().items()} for score in row
    )
    return after | ({"noisy": before[0]} if before else {})
