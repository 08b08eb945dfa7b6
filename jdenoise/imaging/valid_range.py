"""The range beyond which the CF conventions take a value for missing."""

from collections.abc import Mapping
from typing import Any

import numpy as np


def valid_range(
    attributes: Mapping[str, Any], rescale: tuple[float, float] | None, *, is_packed: bool
) -> tuple[float, float] | None:
    """In the values as they are stored if `is_packed`, and otherwise in those that `rescale` makes of them.

    The conventions state it in stored values. Where integers are packed, floats can only be real ones.
    """
    stated = [attributes.get("valid_min"), attributes.get("valid_max")]
    stated = list(np.ravel(attributes["valid_range"])) if "valid_range" in attributes else stated
    given = np.array([limit for limit in stated if limit is not None])
    if len(stated) != 2 or not given.size or given.dtype.kind not in "iuf":
        return None
    limits = np.array(
        [
            default if limit is None else limit
            for limit, default in zip(stated, (-np.inf, np.inf), strict=True)
        ],
        float,
    )
    slope, intercept = rescale or (1, 0)
    if rescale and given.dtype.kind == "f" and is_packed:
        limits = (limits - intercept) / slope
    elif rescale and given.dtype.kind != "f" and not is_packed:
        limits = np.add(limits, [-0.5, 0.5]) * slope + intercept  # whatever is packed into the range
    low, high = sorted(limits.tolist())
    return low, high
