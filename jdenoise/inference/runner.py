"""How a method is applied to one kind of picture: which model, on which channels, in which windows."""

import dataclasses
from collections.abc import Sequence
from typing import Any, Self

import jax
import numpy as np

from jdenoise import methods
from jdenoise.errors import InputError
from jdenoise.imaging.tiles import Tile, even_window, round_up, tiles
from jdenoise.inference.units import at_noise_level, noise_level
from jdenoise.neural import restraint
from jdenoise.neural.cache_tiles import run_in_cache_tiles
from jdenoise.neural.filter_diffusion import FilterDiffusion
from jdenoise.pde.diffusion import checked_spacing

# By number of spatial axes: the default window's side, and the step between the shapes that get compiled.
_WINDOW = {2: 1024, 3: 192}
_SIZE_STEP = {2: 64, 3: 16}


@dataclasses.dataclass(frozen=True)
class Runner:
    model: Any
    channels: int  # how many the model takes at once
    spacing: tuple[float, ...] | None
    is_named: bool

    @classmethod
    def of(cls, method: Any, shape: tuple[int, ...], colours: int, spacing: Sequence[float] | None) -> Self:
        kind: methods.Kind = "volume" if len(shape) == 3 else "colour" if colours == 3 else "grey"
        model = methods.resolve(method, kind)
        is_named = methods.is_named(method)
        sizes = None if spacing is None else np.array(checked_spacing(spacing, len(shape)))
        if sizes is not None and _is_fitted(model):
            # Models are fitted at unit spacing. This keeps the total weight around a voxel as it was there.
            sizes *= np.sqrt(np.mean(sizes**-2))
        if isinstance(model, FilterDiffusion):
            if kind == "volume":
                raise InputError("a FilterDiffusion takes 2-D images, and this is a volume")
            sizes = None
        takes = getattr(getattr(model, "diffusivity", model), "channels", None)
        channels = takes or (1 if is_named and kind != "colour" else colours)
        if colours % channels:
            raise InputError(f"the model takes {channels} channels, and the image has {colours}")
        return cls(model, channels, None if sizes is None else tuple(sizes.tolist()), is_named)

    @property
    def needs_sigma(self) -> bool:
        return _is_fitted(self.model)

    @property
    def _has_filters(self) -> bool:
        return isinstance(self.model, FilterDiffusion)

    def run(self, picture: Any, sigma: Any, mean: Any) -> Any:
        """Denoise `(*spatial, channels)`, whose noise is white with deviation `sigma`."""
        level = noise_level(self.model)
        level = float(level) if isinstance(picture, np.ndarray) else level
        denoised = at_noise_level(self._call, picture, sigma=sigma, level=level, mean=mean)
        return restraint.restrained(picture, denoised, sigma) if self._has_filters else denoised

    def tiles(self, shape: tuple[int, ...], side: int | None, extra_margin: int) -> list[Tile]:
        """The windows to work in. They may pass the picture's end, where it is to be mirrored."""
        step, side = _SIZE_STEP[len(shape)], side or _WINDOW[len(shape)]
        if self.is_named and not self._has_filters:
            # Few shapes mean few compilations. A mirror image beyond the border is what no flux means anyway.
            shape = tuple(n if n < step or n % step == 0 else round_up(n + step // 4, step) for n in shape)
        reach = self._reach() if max(shape) > side else None
        if reach is None:
            return tiles(shape, shape, 0)
        alignment = getattr(self.model, "alignment", 1)
        margin = reach + extra_margin + restraint.REACH * self._has_filters
        step = int(np.lcm(step, alignment))
        return tiles(shape, [even_window(n, side, margin, step) for n in shape], margin, alignment)

    def _reach(self) -> int | None:
        """How far the model looks, or None if it does not say, and so cannot be tiled."""
        try:
            reach = getattr(self.model, "reach", None)
        except InputError:
            return None
        if reach is None or self.spacing is None or self.is_named:
            return reach
        # On a finer grid, the same diffusion time covers more pixels.
        return int(np.ceil(reach / min(1, *self.spacing)))

    def _call(self, picture: Any) -> Any:
        on_host = isinstance(picture, np.ndarray)
        if on_host and self._has_filters and jax.default_backend() == "cpu":
            planes = np.ascontiguousarray(np.moveaxis(picture, -1, 0), np.float32)
            return np.moveaxis(run_in_cache_tiles(self.model, planes), 0, -1)
        options: dict[str, Any] = {} if self.spacing is None else {"spacing": self.spacing}
        if picture.shape[-1] == 1:
            denoised = self.model(picture[..., 0], **options)[..., None]
        else:
            denoised = self.model(picture, channel_axis=-1, **options)
        return np.asarray(denoised) if on_host else denoised


def _is_fitted(model: Any) -> bool:
    level = noise_level(model)
    return isinstance(level, jax.core.Tracer) or float(level) > 0
