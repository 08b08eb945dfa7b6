"""`jdenoise evaluate`."""

import math
from json import dumps
from pathlib import Path
from typing import Annotated

from cyclopts import Parameter

from jdenoise.cli.cache import compilation_cache
from jdenoise.cli.console import progress_bar, show
from jdenoise.errors import InputError
from jdenoise.imaging.folders import image_paths

Flag = Annotated[bool, Parameter(negative="", show_default=False)]


def evaluate(
    folder: Path,
    /,
    *,
    method: str = "best",
    sigma: float = 25.0,
    blind: Flag = False,
    grey: Flag = False,
    seed: int = 0,
    json: Flag = False,
) -> None:
    """Score a method on a folder of clean images, by adding noise and removing it.

    Args:
        folder: The clean images.
        method: The name of a method, or the path of a saved model.
        sigma: The standard deviation of the noise, in the images' units.
        blind: Let the method measure the noise instead of telling it sigma.
        grey: Convert colour images to grey first.
        seed: The seed of the first image's noise.
        json: Print JSON, with every image's scores.
    """
    if not 0 < sigma < math.inf or seed < 0:
        raise InputError(f"--sigma must be positive and --seed at least 0, got {sigma} and {seed}")
    paths = image_paths(folder)

    from jdenoise.inference.evaluation import mean_score, score_images
    from jdenoise.inference.pipeline import denoise

    told, scores = None if blind else sigma, []
    with compilation_cache(), progress_bar("evaluating") as update:
        for result in score_images(
            lambda x: denoise(x, method, sigma=told), paths, sigma, seed=seed, grey=grey
        ):
            scores.append(result)
            update(len(scores), len(paths))
    mean = mean_score(scores)
    if json:
        images = [
            {"name": path.relative_to(folder).as_posix(), **_as_json(result._asdict())}
            for path, result in zip(paths, scores, strict=True)
        ]
        print(
            dumps({"method": method, "sigma": sigma, **_as_json(mean._asdict()), "images": images}, indent=2)
        )
    else:
        show(
            f"{method} on {len(paths)} images at sigma {sigma:g}: "
            f"PSNR {mean.psnr:.2f} dB, SSIM {mean.ssim:.4f}, RRMSE {mean.rrmse:.2%}"
        )


def _as_json(scores: dict[str, float]) -> dict[str, float | None]:
    # JSON has no infinity, which a perfect result or a black image gives.
    return {name: value if math.isfinite(value) else None for name, value in scores.items()}
