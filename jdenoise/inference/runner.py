"""How a method is applied to one kind of picture: which model, on which channels, in which windows."""

import dataclasses
from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from jdenoise import methods
from jdenoise.core.checks import checked_spacing
from jdenoise.core.denoiser import as_denoiser
from jdenoise.errors import InputError
from jdenoise.imaging.tiles import Tile, even_window, round_up, tiles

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
        model = as_denoiser(methods.resolve(method, kind))
        if len(shape) not in model.dimensions:
            raise InputError("this model takes 2-D images, and this is a volume")
        channels = model.channels or (colours if kind == "colour" or model.couples_channels else 1)
        if colours % channels:
            raise InputError(f"the model takes {channels} channels, and the image has {colours}")
        return cls(model, channels, checked_spacing(spacing, len(shape)), methods.is_named(method))

    @property
    def needs_sigma(self) -> bool:
        return self.model.is_fitted

    def run(self, picture: Any, sigma: Any, mean: Any) -> Any:
        return self.model.at_noise(picture, sigma, mean=mean, spacing=self.spacing)

    def tiles(self, shape: tuple[int, ...], side: int | None, extra_margin: int) -> list[Tile]:
        """The windows to work in. They may pass the picture's end, where it is to be mirrored."""
        step, side = _SIZE_STEP[len(shape)], side or _WINDOW[len(shape)]
        if self.is_named and self.model.is_mirror_symmetric:
            shape = tuple(n if n < step or n % step == 0 else round_up(n + step // 4, step) for n in shape)
        reach = self.model.overlap(self.spacing) if max(shape) > side else None
        if reach is None:
            return tiles(shape, shape, 0)
        alignment, margin = self.model.alignment, reach + extra_margin
        step = int(np.lcm(step, alignment))
        return tiles(shape, [even_window(n, side, margin, step) for n in shape], margin, alignment)
