"""What is decided once for a picture: the model, the groups of channels, their noise and the windows."""

from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple, Self, cast

import jax
import numpy as np

from jdenoise.core.backends import Settings
from jdenoise.core.checks import checked_spacing, is_traced, surely
from jdenoise.core.denoiser import Denoiser, is_fitted
from jdenoise.core.maps import check_maps
from jdenoise.imaging.cosines import colour_basis
from jdenoise.imaging.pictures import Picture
from jdenoise.inference.along_stack import AlongStack
from jdenoise.inference.colours import ColourOrGrey
from jdenoise.inference.core import Recipe, Solver, compile_for_windows, with_broadcasting
from jdenoise.inference.measuring import measure_pass, measure_picture, warn_of_suspicion, white_noise
from jdenoise.inference.outcome import working_dtype
from jdenoise.inference.programs import run_on_host_numbers
from jdenoise.inference.request import Request
from jdenoise.inference.sampling import Sampler
from jdenoise.inference.windows import Grid, Region, plan_grid
from jdenoise.noise.model import NoiseModel
from jdenoise.noise.removal import DenseNoise, Steps, removal_for
from jdenoise.noise.sample import Scene


class Plan(NamedTuple):
    """How some channels of a picture are denoised. It can be pickled, if its model can."""

    grid: Grid
    channels: slice
    noise: NoiseModel
    recipe: Recipe

    @property
    def model(self) -> Denoiser:
        return self.recipe.solver.model

    @property
    def is_idle(self) -> bool:
        """Whether it is known to change nothing."""
        return self.recipe.probed is None and surely(~self.recipe.removal.units.has_noise)

    @property
    def channel_count(self) -> int:
        return self.channels.stop - self.channels.start

    def variation(self, region: Region) -> Any:
        """The noise's factor at each pixel of a region's planes."""
        return self.noise.variation_at(self.grid.shape[-2:], region[-2:]) ** (self.model.noise_level > 0)


class Setting(NamedTuple):
    """The part of a plan that does not depend on the noise."""

    solver: Solver
    grid: Grid
    channel_count: int  # that the model takes at once
    colours: Any  # as in a `Recipe`
    like: np.ndarray  # in the dtype that the core works in

    @classmethod
    def of(cls, picture: Picture, request: Request, as_colour: Any) -> Self:
        *shape, count = picture.colours.shape
        if is_traced(as_colour):
            colour, grey = (request.model_for(picture, as_colour=kind) for kind in (True, False))
            model, size = cast(Denoiser, ColourOrGrey(colour, grey, as_colour)), count
        else:
            model, size = request.model_and_channels(picture, as_colour=as_colour)
        solver = Solver(model, checked_spacing(request.spacing, len(shape)))
        footprint = model.footprint(shape, solver.spacing)
        grid = plan_grid(tuple(shape), footprint, request.tile, is_round=isinstance(model, AlongStack))
        check_maps(model, grid.shape)
        colours = None
        if model.keeps_significant and is_fitted(model) and not request.is_prior:
            colours = as_colour * colour_basis(size) + (as_colour ^ True) * np.eye(size, dtype=np.float32)
        like = np.zeros((), jax.dtypes.canonicalize_dtype(working_dtype(picture.colours.dtype)))
        return cls(solver, grid, size, colours, like)


def compile_ahead(picture: Picture, request: Request) -> None:
    """Begin to compile the model in another thread, for a caller that will measure the noise meanwhile."""

    def compile_model(settings: Settings) -> None:
        with settings.applied(), with_broadcasting():
            as_colour = bool(Sampler(picture).has_colour_noise)
            solver, grid, size, colours, like = Setting.of(picture, request, as_colour)
            compile_for_windows(solver, colours, np.broadcast_to(like, (*grid.window, size)))

    # Nobody reads its outcome, since denoising meets any error again.
    pool = ThreadPoolExecutor(1)
    pool.submit(compile_model, Settings.current())
    pool.shutdown(wait=False)


def make_plans(sampler: Sampler, request: Request, *, as_colour: Any) -> list[Plan]:
    """One plan for each group of the picture's channels that is denoised together.

    With a traced `as_colour`, the picture is that of one pass, and the request must pass `suits_passes`.
    """
    picture = sampler.picture
    solver, grid, size, colours, like = Setting.of(picture, request, as_colour)
    model, count = solver.model, picture.colours.shape[-1]
    # A model that was never fitted ignores the noise, so any will do.
    noise = request.noise if is_fitted(model) or request.is_for_error else NoiseModel(1.0)
    if noise is None and request.sigma is None:
        measure = measure_pass if is_traced(as_colour) else measure_picture
        estimate = measure(sampler, request.expected, as_colour)
        noise = estimate.noise
        if surely(request.strength > 0):
            warn_of_suspicion(estimate)
    plans = []
    for channels in (slice(first, first + size) for first in range(0, count, size)):
        sample = sampler(channels)
        own = (
            white_noise(sample, request.sigma)
            if noise is None
            else noise.of_channels(channels, count).pruned()
        )
        scene = sample.scene
        if request.is_prior or request.is_for_error:  # their pictures may pass black and white
            scene = scene._replace(pile_ups=Scene().pile_ups)
        steps = Steps.suiting(own)
        if isinstance(model, AlongStack):
            # Its frames' levels may differ or not by chance, and the same programs are to serve.
            steps = steps.replace(whitens=True)
        dense = DenseNoise.of(own, size, steps.defects)
        recipe = recipe_for(solver, dense, steps, scene, request.strength, like)
        recipe = recipe.replace(probed=dense) if request.is_for_error else recipe
        has_only_defects = bool(steps.defects) and surely(own.sigma + own.gain + own.speckle == 0)
        plans.append(
            Plan(grid, channels, own, recipe.replace(colours=colours, has_only_defects=has_only_defects))
        )
    return plans


def recipe_for(
    solver: Solver, noise: DenseNoise, steps: Steps, scene: Scene, strength: Any, like: Any
) -> Recipe:
    """The part of a plan that training shares. The core works in the dtype of `like`."""
    has_level = solver.model.noise_level > 0
    removal = steps.kept_of(run_on_host_numbers(removal_for, noise, scene, 1.0 * strength, has_level, like))
    low, high = scene.pile_ups
    if not is_fitted(solver.model) or surely((low == -np.inf) & (high == np.inf)):
        removal = removal._replace(pile_ups=None)
    return Recipe(solver, removal)
