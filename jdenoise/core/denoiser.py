"""What a denoiser is: the one interface through which inference and training know a model."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jdenoise.core.checks import is_traced
from jdenoise.core.module import Module

Spacing = Sequence[float | Array]

# Where the picture's mean is put, in noise levels: mid-grey for a model fitted at sigma 25 of 255.
# Most models ignore a shift, but the image basis needs positive pixels.
MEAN_IN_NOISE_LEVELS = 5.0


class Solution(NamedTuple):
    """The final image, whether every step can be trusted, and the worst step's residual."""

    image: Array
    converged: Array
    residual: Array


class Cut(NamedTuple):
    """How an image may be cut along one axis: the margin and alignment of a window, and a good width."""

    margin: int
    alignment: int
    width: int | None = None


class Denoiser(Module):
    """A model that removes white Gaussian noise of one known strength. Only `__call__` has no default.

    `jd.denoise` and `jd.fit` rely on the members below and on nothing else. They bring any noise, in any
    units, to white noise of deviation `noise_level` first. Override a property by a class attribute, a field
    or another property.

    Attributes:
        noise_level: the sigma that the model was fitted at. With 0, the model runs in the image's own units
            whatever the noise. `jd.fit` sets it.

    >>> class TowardsTheMean(Denoiser):
    ...     noise_level = 10.0
    ...     def __call__(self, image):
    ...         return image - jnp.clip(image - image.mean(), -10, 10)
    >>> TowardsTheMean().at_noise(np.array([[[0.0], [8.0]]]), sigma=1.0).ravel().tolist()
    [1.0, 7.0]
    """

    noise_level = 0.0

    def __call__(
        self, image: ArrayLike, *, channel_axis: int | None = None, spacing: Spacing | None = None
    ) -> Array:
        """The denoised image, of the same shape.

        `channel_axis` is passed only for several channels, and `spacing` only if the user gave one, so a
        model for plain grey images need accept neither.
        """
        raise NotImplementedError

    def solve(
        self, image: ArrayLike, *, channel_axis: int | None = None, spacing: Spacing | None = None
    ) -> Solution:
        """The denoised image with a report on it. It never warns, and never calls back to Python."""
        denoised = self(image, **given_options(channel_axis, spacing))
        finite = jnp.isfinite(denoised).all()
        return Solution(denoised, finite, jnp.where(finite, 0, jnp.inf))

    # What it takes.

    @property
    def dimensions(self) -> tuple[int, ...]:
        """The numbers of spatial axes that it accepts."""
        return (2, 3)

    @property
    def channels(self) -> int | None:
        """How many channels it takes at once, or None for any number."""
        return None

    @property
    def couples_channels(self) -> bool:
        """Whether one channel informs another. If not, channels other than RGB are passed one at a time."""
        return True

    @property
    def takes_grey(self) -> bool:
        """Whether grey or a single stain that is stored as RGB may be passed one channel at a time."""
        return self.channels in (None, 1)

    # How far it looks.

    @property
    def reach(self) -> int | None:
        """How many pixels away one pixel still matters. With None, an image is never cut into tiles."""
        return None

    @property
    def alignment(self) -> int:
        """Tiles of an image must start at multiples of this many pixels."""
        return 1

    @property
    def is_mirror_symmetric(self) -> bool:
        """Whether continuing an image by its mirror image leaves the result as it is.

        If so, images are padded to a few sizes, which then share their compilations.
        """
        return False

    def overlap(self, spacing: Spacing | None = None) -> int | None:
        """The margin in pixels that a tile needs in `at_noise`, or None if the image must stay whole."""
        reach, spacing = self.reach, self._own_spacing(spacing)
        if reach is None or spacing is None:
            return reach
        # On a finer grid, the same diffusion time covers more pixels.
        return math.ceil(reach / min(1, *map(float, spacing)))

    def cuts(self, shape: Sequence[int], spacing: Spacing | None = None) -> list[Cut] | None:
        """`overlap` and `alignment` for each spatial axis. Override it if the axes differ."""
        overlap = self.overlap(spacing)
        return None if overlap is None else [Cut(overlap, self.alignment)] * len(shape)

    # How it is run at a given noise.

    def at_noise(self, picture: Any, sigma: Any, *, mean: Any = None, spacing: Spacing | None = None) -> Any:
        """Denoise `(*spatial, channels)`, whose noise is white with deviation `sigma`, in any units.

        `mean` is that of the whole image, if `picture` is one tile of it. NumPy in gives NumPy out.
        """
        scaled, restore = self._rescaled(picture, sigma, mean)
        return restore(self.apply(scaled, self._own_spacing(spacing)))

    def each_at_noise(self, pictures: Any, sigma: Any) -> Any:
        """`at_noise` for each of a stack of pictures, such as the slices of a volume."""
        if isinstance(pictures, np.ndarray) and not is_traced((self, sigma)):
            return np.stack([self.at_noise(picture, sigma) for picture in pictures])
        return lax.map(lambda picture: self.at_noise(picture, sigma), pictures)

    def solve_at_noise(self, picture: Array, sigma: Any, *, mean: Any = None) -> Solution:
        """Like `at_noise`, but through `solve`. This is what training differentiates."""
        scaled, restore = self._rescaled(picture, sigma, mean)
        image, channel_axis = _as_image(scaled)
        denoised, converged, residual = self.solve(image, **given_options(channel_axis, None))
        return Solution(restore(denoised.reshape(picture.shape)), converged, residual)

    def apply(self, picture: Any, spacing: Spacing | None) -> Any:
        """Call the model on `(*spatial, channels)` that is already at `noise_level`.

        `picture` is a NumPy array exactly when nothing is traced. Override this for a faster way to the same
        result.
        """
        image, channel_axis = _as_image(picture)
        denoised = self(image, **given_options(channel_axis, spacing))
        xp = np if isinstance(picture, np.ndarray) and not is_traced(denoised) else jnp
        return xp.asarray(denoised).reshape(picture.shape)

    @property
    def is_fitted(self) -> bool:
        """Whether it has a `noise_level`, and so needs to know an image's noise."""
        return is_traced(self.noise_level) or float(self.noise_level) > 0

    def _rescaled(self, picture: Any, sigma: Any, mean: Any) -> tuple[Any, Callable[[Any], Any]]:
        level: Any = self.noise_level if is_traced(self.noise_level) else float(self.noise_level)
        fitted = level > 0
        gain = level / sigma + (1 - fitted)
        centre = picture.mean() if mean is None else mean
        scaled = (picture - centre * fitted) * gain + MEAN_IN_NOISE_LEVELS * level
        # Only the change is scaled back, so the picture keeps its own precision.
        return scaled, lambda denoised: picture + (denoised - scaled) / gain

    def _own_spacing(self, spacing: Spacing | None) -> Spacing | None:
        if spacing is None or not self.is_fitted:
            return spacing
        # Models are fitted at unit spacing. This keeps the total weight around a voxel as it was there.
        unit = (sum(size**-2 for size in spacing) / len(spacing)) ** 0.5
        return tuple(size * unit for size in spacing)


class Wrapped(Denoiser):
    """Any other callable as a `Denoiser`. It may state parts of the interface as attributes of its own."""

    model: Any

    def __call__(self, image: ArrayLike, **options: Any) -> Array:  # type: ignore[override]
        return self.model(image, **options)

    def solve(self, image: ArrayLike, **options: Any) -> Solution:  # type: ignore[override]
        return Solution(*getattr(self.model, "solve", super().solve)(image, **options))

    @property
    def noise_level(self) -> Any:  # type: ignore[override]
        return getattr(self.model, "noise_level", 0.0)

    @property
    def channels(self) -> int | None:
        return getattr(self.model, "channels", None)

    @property
    def takes_grey(self) -> bool:
        return self.channels == 1

    @property
    def reach(self) -> int | None:
        return getattr(self.model, "reach", None)

    @property
    def alignment(self) -> int:
        return getattr(self.model, "alignment", 1)


def as_denoiser(model: Any) -> Denoiser:
    """The one place where a model's class matters."""
    return model if isinstance(model, Denoiser) else Wrapped(model)


def given_options(channel_axis: int | None, spacing: Spacing | None) -> dict[str, Any]:
    options = {"channel_axis": channel_axis, "spacing": spacing}
    return {name: value for name, value in options.items() if value is not None}


def _as_image(picture: Any) -> tuple[Any, int | None]:
    return (picture[..., 0], None) if picture.shape[-1] == 1 else (picture, -1)
