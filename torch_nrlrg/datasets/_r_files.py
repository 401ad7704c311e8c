"""R's data files, read by the optional package rdata."""

import math
from collections.abc import Callable
from io import BytesIO
from typing import Any

from torch import Tensor


def with_quiet_gaps(readings: Tensor) -> Tensor:
    """R's NA is a signalling NaN, on which every NumPy operation would warn."""
    return readings.masked_fill(readings.isnan(), math.nan)


def r_file_reader(dataset: str) -> Callable[[bytes], dict[str, Any]]:
    """Ask for it before a download, so that a missing package is reported first."""
    try:
        import rdata
    except ImportError as error:
        raise ImportError(
            f"{dataset} needs the package rdata to read an R file: pip install 'torch_nrlrg[rdata]'"
        ) from error
    # rdata warns of R's dates, and leaves them as days since 1970, which is all that we need.
    classes = {**rdata.conversion.DEFAULT_CLASS_MAP, "Date": lambda days, _: days}
    return lambda content: rdata.read_rda(BytesIO(content), constructor_dict=classes)
