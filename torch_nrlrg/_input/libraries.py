"""Recognise the objects of libraries that we do not depend on."""

import sys
from typing import Any


def is_from(library: str, kind: str, value: Any) -> bool:
    """``isinstance``, without importing: whoever holds such an object has imported its library."""
    return isinstance(value, getattr(sys.modules.get(library), kind, ()))
