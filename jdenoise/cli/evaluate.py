"""`jdenoise evaluate`."""

import math
from json import dumps
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from cyclopts import Parameter

from jdenoise.cli.cache import use_compilation_cache
from jdenoise.cli.console import progress_bar, show
from jdenoise.cli.options import Flag
from jdenoise.errors import InputError
from jdenoise.imaging.folders import holds_pairs

if TYPE_CHECKING:
    from jdenoise.inference.scores import Row


def evaluate(
    folder: Path,
    /,
    *,
    method: Annotated[list[str] | None, Parameter(negative=())] = None,
    sigma: Annotated[list[float] | None, Parameter(negative=())] = None,
    blind: Flag = False,
    grey: Flag = False,
    seed: int = 0,
    per_image: Flag = False,
    csv: Path | None = None,
    overwrite: Flag = False,
    json: Flag = False,
) -> None:
    """Score methods on clean images, by adding noise and removing it, or on noisy and clean pairs.

    Args:
        folder: The clean images, or a folder whose noisy/ and clean/ hold pairs of the same name.
        method: The name of a method, a saved model or a run folder: best by default. May be repeated.
        sigma: The deviation of the noise to add, in the images' units: 25 by default. For pairs, that of
            their noise, which by default is measured. May be repeated.
        blind: Let the method measure the noise instead of telling it sigma.
        grey: Convert colour images to grey first.
        seed: The seed of the first image's noise.
        per_image: Add a row for each image.
        csv: Also write the table to this file.
        overwrite: Replace that file if it exists.
        json: Print JSON, with every image's scores. Several methods or sigmas give a list.
    """
    if csv is not None and (csv.is_dir() or (csv.exists() and not overwrite)):
        raise InputError(
            f"{csv} is a folder" if csv.is_dir() else f"{csv} exists: pass --overwrite to replace it"
        )

    from jdenoise.inference import evaluation

    use_compilation_cache()
    with progress_bar("evaluating") as update:
        table = evaluation.evaluate(
            folder, method or "best", sigma, blind=blind, grey=grey, seed=seed, progress=update
        )
    groups, are_pairs = table.groups(), holds_pairs(folder)
    if json:
        reports = [_report(mean, rows, are_pairs) for mean, rows in groups]
        print(dumps(reports if len(reports) > 1 else reports[0], indent=2))
    else:
        for line in table.lines(per_image=per_image) + (
            _summary(*groups[0], are_pairs) if len(groups) == 1 else []
        ):
            show(line)
    if csv is not None:
        table.write_csv(csv, per_image=per_image, overwrite=overwrite)


def _summary(mean: "Row", rows: list["Row"], are_pairs: bool) -> list[str]:
    subject = f"{len(rows)} pairs" if are_pairs else f"{len(rows)} images at sigma {mean.sigma:g}"
    lines = [
        f"{mean.method} on {subject}: PSNR {mean.psnr:.2f} dB, SSIM {mean.ssim:.4f}, RRMSE {mean.rrmse:.2%}"
    ]
    if are_pairs:
        gain, name = min((row.psnr - row.noisy.psnr, Path(row.image or "").name) for row in rows)
        lines.append(
            f"the noisy images score {mean.noisy.psnr:.2f} dB; the least gain is {gain:.2f} dB, on {name}"
        )
    return lines


def _report(mean: "Row", rows: list["Row"], are_pairs: bool) -> dict[str, Any]:
    def numbers(scores: Any, *more: str) -> dict[str, Any]:
        # JSON has no infinity, which a perfect result or a black image gives.
        values = {name: getattr(scores, name) for name in ("psnr", "ssim", "rrmse", *more)}
        return {name: value if math.isfinite(value) else None for name, value in values.items()}

    def scores(row: "Row") -> dict[str, Any]:
        return numbers(row, "seconds") | ({"noisy": numbers(row.noisy)} if are_pairs else {})

    images = [{"name": row.image, **scores(row)} for row in rows]
    return {"method": mean.method, "sigma": mean.sigma, **scores(mean), "images": images}
