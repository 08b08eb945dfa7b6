"""What a denoiser is: the one interface through which inference and training know a model."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from jax import Array
from jax.typing import ArrayLike

from jdenoise.core.checks import surely
from jdenoise.core.module import Module
from jdenoise.core.report import Failure, Report, Solution
from jdenoise.errors import warn

Spacing = Sequence[float | Array]

# Where the picture's mean is put, in noise levels: mid-grey for a model fitted at sigma 25 of 255.
# Most models ignore a shift, but the image basis needs positive pixels.
MEAN_IN_NOISE_LEVELS = 5.0


class Footprint(NamedTuple):
    """What a model needs of the windows that an image is cut into. Each is one number, or one for each axis.

    Attributes:
        margin: how many pixels at a window's inner edges are to be dropped, so that no seam shows.
        alignment: windows start at multiples of this.
        padding: a window may pass the image's end by this many pixels or more, and holds its mirror image
            there. Images of many sizes then share a compilation. With None, none passes it.
        window: the side of the largest window that runs well, if that is not the default.
    """

    margin: int | tuple[int, ...]
    alignment: int | tuple[int, ...] = 1
    padding: int | None = None
    window: int | tuple[int, ...] | None = None


class Denoiser(Module):
    """A model that removes white Gaussian noise. Define `__call__`, and `footprint` to run in windows.

    `jd.denoise` and `jd.fit` bring any noise, in any units, to white noise of deviation `noise_level` first.
    Override an attribute by a class attribute, a field or a property.

    Attributes:
        noise_level: the sigma that the model was fitted at. With 0, the model runs in the image's own units
            whatever the noise. `jd.fit` sets it.
        keeps_significant: whether `jd.denoise` gives back what the model removes although it stands out of
            the noise, as it does for `best` and `fast`. It needs a `noise_level`.
        is_regulariser: whether `jd.restore` solves with its `regulariser`, and does not call it.

    >>> import jax.numpy as jnp
    >>> class TowardsTheMean(Denoiser):
    ...     noise_level = 10.0
    ...     def __call__(self, image):
    ...         return image - jnp.clip(image - image.mean(), -10, 10)
    >>> TowardsTheMean().solve_at_noise(jnp.array([[[0.0], [8.0]]]), sigma=1.0).image.ravel().tolist()
    [1.0, 7.0]
    """

    noise_level = 0.0
    keeps_significant = False

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "__call__" in vars(cls) and "solve" not in vars(cls):  # an inherited `solve` would bypass it
            cls.solve = Denoiser.solve  # type: ignore[method-assign]

    def __call__(
        self, image: ArrayLike, *, channel_axis: int | None = None, spacing: Spacing | None = None
    ) -> Array:
        """The denoised image, of the same shape.

        `channel_axis` is passed only for several channels, and `spacing` only if the user gave one, so a
        model for plain grey images need accept neither.
        """
        raise NotImplementedError

    def footprint(self, shape: Sequence[int], spacing: Spacing | None = None) -> Footprint | None:
        """How an image of this spatial shape may be cut into windows. With None, it stays whole."""
        return None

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

    def solve(
        self, image: ArrayLike, *, channel_axis: int | None = None, spacing: Spacing | None = None
    ) -> Solution:
        """The denoised image with a report on it. It never warns, and never calls back to Python."""
        return Solution.of(self(image, **given_options(channel_axis, spacing)))

    def solve_at_noise(
        self,
        picture: Any,
        sigma: Any,
        *,
        mean: Any = None,
        spacing: Spacing | None = None,
        extent: Any = None,
    ) -> Solution:
        """`solve` for `(*spatial, channels)` whose noise is white with deviation `sigma`, in any units.

        This is what `jd.denoise` runs and `jd.fit` differentiates. If `picture` is a window, `mean` is that
        of the whole image, and `extent` is the shape of the part that is not padding.
        """
        scaled, gain = at_noise_level(self, picture, sigma, mean)
        image, channel_axis = (scaled[..., 0], None) if scaled.shape[-1] == 1 else (scaled, -1)
        solution = self.solve(image, **given_options(channel_axis, own_spacing(self, spacing)))
        # Only the change is scaled back, so the picture keeps its own precision.
        return solution._replace(image=picture + (solution.image.reshape(picture.shape) - scaled) / gain)

    @property
    def is_regulariser(self) -> bool:
        return False

    def regulariser(self, u: Array) -> tuple[Callable[[Array], Array], Array]:
        """The linear map `P` that it has at `u`, and the mean of its diagonal.

        Images are `(channels, *spatial)`, in deviations of the noise. The model's result has `P u = f - u`.
        """
        raise NotImplementedError

    def _with_warning(self, image: Array, report: Report) -> Array:
        """`image`, with a warning if its report failed. A trace warns only if it uses what is returned."""
        if surely(~report.converged):
            warn(Failure(int(report.failure)).describe(float(report.residual)))
        return image


class Wrapped(Denoiser):
    """Any other callable as a `Denoiser`. It may state parts of the interface as attributes of its own."""

    model: Any

    def __call__(self, image: ArrayLike, **options: Any) -> Array:  # type: ignore[override]
        return self.model(image, **options)

    def solve(self, image: ArrayLike, **options: Any) -> Solution:  # type: ignore[override]
        return getattr(self.model, "solve", super().solve)(image, **options)

    def footprint(self, shape: Sequence[int], spacing: Spacing | None = None) -> Footprint | None:
        return self.model.footprint(shape, spacing) if hasattr(self.model, "footprint") else None

    @property
    def noise_level(self) -> Any:  # type: ignore[override]
        return getattr(self.model, "noise_level", 0.0)

    @property
    def channels(self) -> int | None:
        return getattr(self.model, "channels", None)

    @property
    def takes_grey(self) -> bool:
        return self.channels == 1


def as_denoiser(model: Any) -> Denoiser:
    """The one place where a model's class matters."""
    return model if isinstance(model, Denoiser) else Wrapped(model)


def is_fitted(model: Denoiser) -> bool:
    """Whether it has a `noise_level`, and so needs to know an image's noise."""
    return not surely(model.noise_level <= 0)


def at_noise_level(model: Denoiser, picture: Any, sigma: Any, mean: Any) -> tuple[Any, Any]:
    """The picture with the noise and the mean that the model was fitted at, and the factor that took."""
    level = model.noise_level
    fitted = (level > 0) * 1.0
    gain = level / sigma + (1 - fitted)
    centre = picture.mean() if mean is None else mean
    return (picture - centre * fitted) * gain + MEAN_IN_NOISE_LEVELS * level, gain


def own_spacing(model: Denoiser, spacing: Spacing | None) -> Spacing | None:
    """Models are fitted at unit spacing. This keeps the total weight around a voxel as it was there."""
    if spacing is None or not is_fitted(model):
        return spacing
    unit = (sum(size**-2 for size in spacing) / len(spacing)) ** 0.5
    return tuple(size * unit for size in spacing)


def given_options(channel_axis: int | None, spacing: Spacing | None) -> dict[str, Any]:
    options = {"channel_axis": channel_axis, "spacing": spacing}
    return {name: value for name, value in options.items() if value is not None}
