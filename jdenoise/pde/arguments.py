"""What a call of a `Diffusion` is given, checked, and laid out as its state is."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jdenoise.core.channels import checked_image, from_channels_first, to_state
from jdenoise.core.checks import checked_spacing
from jdenoise.core.denoiser import Spacing
from jdenoise.core.maps import check_maps
from jdenoise.errors import InputError
from jdenoise.linear.data_term import DataTerm
from jdenoise.linear.problem import checked_problem
from jdenoise.pde.data_term import observation_of


class Given(NamedTuple):
    """The checked arguments of a call. With a data term, `noisy` is the observation as an image."""

    noisy: Any
    spacing: Spacing | None
    data: Any = None
    start: Any = None  # with its channels first

    def on_state(self, channel_axis: int | None, as_ycrcb: bool) -> "Given":
        noisy = to_state(self.noisy, channel_axis, as_ycrcb)
        data = None if self.data is None else observation_of(self.data, as_ycrcb)
        start = noisy if self.start is None else to_state(self.start, 0, as_ycrcb)
        return Given(noisy, self.spacing, data, start)


def checked_call(
    model: Any,
    image: Any,
    channel_axis: int | None,
    spacing: Spacing | None,
    operator: Any,
    start: Any,
    weights: ArrayLike | None,
) -> Given:
    data = None
    if operator is None and start is None and weights is None:
        noisy = checked_image(image, channel_axis)
    else:
        data, start = checked_problem(image, operator, start, channel_axis, weights, per_channel=False)
        noisy = from_channels_first(jax.jit(DataTerm.first_guess)(data), channel_axis)
    spatial = noisy.shape if channel_axis is None else np.delete(noisy.shape, channel_axis).tolist()
    check_maps(model, spatial)
    return Given(noisy, checked_spacing(spacing, len(spatial)), data, start)


def checked_at(
    model: Any,
    u: ArrayLike,
    noisy: Any,
    channel_axis: int | None,
    spacing: Spacing | None,
    step: int,
    operator: Any,
    weights: ArrayLike | None,
) -> tuple[Array, Given]:
    """For a question about the equation at one image."""
    u = checked_image(u, channel_axis)
    if operator is None:
        noisy = u if noisy is None else checked_image(noisy, channel_axis).astype(u.dtype)
        if noisy.shape != u.shape:
            raise InputError(f"noisy must have the shape of u, {u.shape}, got {noisy.shape}")
    elif noisy is None:
        raise InputError("an operator needs noisy, which is what was observed through it")
    if step not in range(max(model.steps, 1)):
        raise InputError(f"step must be from 0 to {max(model.steps - 1, 0)}, got {step!r}")
    start = None if operator is None else u.shape
    return u, checked_call(model, noisy, channel_axis, spacing, operator, start, weights)
