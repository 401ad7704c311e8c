"""R's data files, read by the optional package rdata."""

from collections.abc import Callable
from io import BytesIO
from typing import Any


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
