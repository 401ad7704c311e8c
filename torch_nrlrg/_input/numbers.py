"""Single numbers among the caller's arguments."""

import math
from typing import Any

from torch import Tensor


def non_negative(name: str, value: Any) -> float:
    """``value`` as a float, refused unless it is one finite number >= 0."""
    if isinstance(value, Tensor):
        value = value.detach()
    try:
        number = math.nan if isinstance(value, str) else float(value)
    except (TypeError, ValueError, RuntimeError):
        number = math.nan
    if not 0 <= number < math.inf:
        raise ValueError(f"{name} must be one finite number >= 0, got {value!r}")
    return number
