"""Config files are read by their byte-order mark, or else as UTF-8, whatever the locale."""

import codecs
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import jsonargparse.typing

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_ENCODINGS = {
    (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE): "utf-32",
    (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE): "utf-16",
}


class UnreadableConfigError(Exception):
    """Not a ValueError, which the parser would take for a value of another type."""


def read_config(path: Path) -> str:
    content = path.read_bytes()
    marked = (name for marks, name in _ENCODINGS.items() if content.startswith(marks))
    encoding = next(marked, "utf-8")
    try:
        text = content.decode(encoding).removeprefix("\ufeff")
    except UnicodeDecodeError as error:
        line = content[: error.start].decode(encoding, "ignore").count("\n") + 1
        raise UnreadableConfigError(
            f"line {line} of {path.name} is not {encoding.upper()}: save the config as UTF-8"
        ) from None
    if "\0" in text:
        raise UnreadableConfigError(
            f"{path.name} is not text, or is UTF-16 without a byte-order mark: save it as UTF-8"
        )
    return text


@contextmanager
def decoding_configs() -> Iterator[None]:
    """The parser has no option for this, and reads configs and the files they name in one place."""
    kind: Any = jsonargparse.typing.Path
    in_locale = kind.read_text

    def read_text(path: Any) -> str:
        local = os.fspath(path)
        return read_config(Path(local)) if os.path.exists(local) else in_locale(path)

    kind.read_text = read_text
    try:
        yield
    finally:
        kind.read_text = in_locale
