"""A user's array, taken apart into colours, alpha and missing pixels, and put together again."""

import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np

from jdenoise.core.backends import is_on_device, namespace
from jdenoise.core.checks import is_traced, require_real
from jdenoise.errors import InputError
from jdenoise.imaging.arrays import (
    checked_axis,
    count_colours,
    resolve_channel_axis,
    split_axis,
    to_channels_last,
)


class Picture(NamedTuple):
    """Views `(*spatial, channels)` of a NumPy, JAX or Dask array. NaN is missing too."""

    colours: Any
    alpha: Any  # of one channel or none
    valid: Any  # of the shape of `colours`, or None
    channel_axis: int | None
    stack_axis: int | None = None  # where the frames were, if the views have a first axis of them

    @classmethod
    def of(
        cls,
        image: Any,
        channel_axis: int | str | None,
        valid: Any = None,
        *,
        stack_axis: Any = None,
        alpha: bool | None = None,
    ) -> Self:
        if stack_axis is not None:
            image, valid, channel_axis = members(image, valid, stack_axis, channel_axis, "stack_axis")
        array, unmasked = split_mask(image)
        require_real(array)
        leading = int(stack_axis is not None)
        axis = resolve_channel_axis(array.shape[leading:], channel_axis)
        count = count_colours(array.shape[leading:], axis, alpha)
        axis = None if axis is None else axis + leading
        channels = to_channels_last(array, axis)
        masks = [] if valid is None else [broadcast_valid(valid, array, [axis])]
        if unmasked is not None:
            masks.append(unmasked)
        mask = to_channels_last(functools.reduce(operator.and_, masks), axis)[..., :count] if masks else None
        return cls(channels[..., :count], channels[..., count:], mask, axis, stack_axis)

    @property
    def shape(self) -> tuple[int, ...]:
        """Along the spatial axes."""
        return self.colours.shape[self.stack_axis is not None : -1]

    @property
    def is_rgb(self) -> bool:
        return len(self.shape) == 2 and self.colours.shape[-1] == 3

    def mapped(self, function: Callable[[Any], Any]) -> Self:
        """With `function` applied to the colours and to `valid`."""
        valid = None if self.valid is None else function(self.valid)
        return self._replace(colours=function(self.colours), valid=valid)

    def assembled(self, colours: Any) -> Any:
        """The image with other colours, in their dtype."""
        xp = namespace(colours)
        if self.alpha.shape[-1]:
            colours = xp.concatenate([colours, self.alpha.astype(colours.dtype)], -1)
        image = colours[..., 0] if self.channel_axis is None else xp.moveaxis(colours, -1, self.channel_axis)
        return image if self.stack_axis is None else xp.moveaxis(image, 0, self.stack_axis)


def is_lazy(array: Any) -> bool:
    return hasattr(array, "__dask_graph__") and hasattr(array, "numblocks")


def as_array(image: Any) -> Any:
    """A NumPy array, unless the image is lazy, traced or on an accelerator."""
    if is_lazy(image) and np.isnan(image.shape).any():
        raise InputError("the Dask array has unknown chunk sizes: call its compute_chunk_sizes() first")
    return image if is_lazy(image) or is_on_device(image) else np.asarray(image)


def split_mask(image: Any) -> tuple[Any, Any]:
    """The values, and for a masked array of NumPy or Dask, True where a pixel is not masked."""
    if is_lazy(image) and np.ma.isMaskedArray(image._meta):
        from dask.array import ma

        return ma.getdata(as_array(image)), ~ma.getmaskarray(image)
    return as_array(image), ~image.mask if np.ma.is_masked(image) else None


def masked_like(image: Any, result: Any) -> Any:
    """`result` under the mask of `image`, if that is a masked array."""
    if is_lazy(image) and np.ma.isMaskedArray(image._meta):
        from dask.array import ma

        return ma.masked_array(result, ma.getmaskarray(image))
    if np.ma.isMaskedArray(image) and isinstance(result, np.ndarray):
        fill_value = image.fill_value if result.dtype == image.dtype else None
        return np.ma.array(result, mask=image.mask.copy(), fill_value=fill_value)
    return result


def broadcast_valid(valid: Any, image: Any, optional_axes: list[int | None]) -> Any:
    """`valid` in the image's shape. It may lack the first of the optional axes, or the first few."""
    mask, shape = as_array(valid), image.shape
    is_elsewhere = not is_lazy(image) if is_lazy(mask) else not (is_on_device(image) or is_traced(mask))
    mask = np.asarray(mask) if is_elsewhere else mask
    if mask.dtype != bool:
        raise InputError(f"valid must hold True where a pixel has data and False elsewhere, got {mask.dtype}")
    xp = namespace(mask)
    axes = [axis for axis in optional_axes if axis is not None]
    for lacking in (axes[:count] for count in range(len(axes) + 1)):
        wanted = tuple(side for axis, side in enumerate(shape) if axis not in lacking)
        if mask.ndim == len(wanted) and all(
            side == full or (side == 1 and not lacking) for side, full in zip(mask.shape, wanted, strict=True)
        ):
            index = tuple(None if axis in lacking else slice(None) for axis in range(len(shape)))
            return xp.broadcast_to(mask[index], shape)
    raise InputError(f"valid has the shape {mask.shape}, which does not fit an image of shape {shape}")


def members(
    images: Any, valid: Any, axis: Any, channel_axis: Any, name: str = "batch_axis"
) -> tuple[Any, Any, int | None]:
    """The images and `valid` with the `axis` of this `name` first, and the channel axis of one image."""
    array: Any = images if isinstance(images, np.ma.MaskedArray) else as_array(images)
    axis, outer_channel_axis, channel_axis = split_axis(array.shape, axis, channel_axis, name)
    order = (axis, *(other for other in range(array.ndim) if other != axis))
    valid = (
        None if valid is None else broadcast_valid(valid, array, [outer_channel_axis, axis]).transpose(order)
    )
    return array.transpose(order), valid, channel_axis


def batch_members(images: Any, valid: Any, batch_axis: Any, **layout: Any) -> tuple[Any, Any, dict[str, Any]]:
    """Like `members`, for a batch of images or of stacks. `layout` holds the options of `Picture.of`."""
    if (stack_axis := layout["stack_axis"]) is None:
        images, valid, channel_axis = members(images, valid, batch_axis, layout["channel_axis"])
        return images, valid, layout | {"channel_axis": channel_axis}
    array: Any = images if isinstance(images, np.ma.MaskedArray) else as_array(images)
    batch, stack = (
        checked_axis(array.shape, batch_axis, "batch_axis"),
        checked_axis(array.shape, stack_axis, "stack_axis"),
    )
    channel = layout["channel_axis"]
    channel = channel if channel in ("auto", None) else checked_axis(array.shape, channel, "channel_axis")
    if len({batch, stack, channel}) < 3:
        raise InputError(f"batch_axis, stack_axis and channel_axis must differ, got {batch, stack, channel}")
    order = (batch, *(other for other in range(array.ndim) if other != batch))
    inner = {"stack_axis": order.index(stack) - 1}
    inner["channel_axis"] = order.index(channel) - 1 if channel in order else channel
    if valid is not None:
        shape = array.transpose(order).shape[1:]
        channel = split_axis(shape, inner["stack_axis"], inner["channel_axis"], "stack_axis")[1]
        optional = [None if channel is None else order[channel + 1], stack, batch]
        valid = broadcast_valid(valid, array, optional).transpose(order)
    return array.transpose(order), valid, layout | inner
