"""Files of known checksum: read from a folder, and fetched into it when they are missing."""

import hashlib
import uuid
from collections.abc import Mapping
from http.client import HTTPException
from pathlib import Path
from urllib.request import urlopen

_TIMEOUT_SECONDS = 30.0
_MAX_BYTES = 2**24  # far above any of our files, so a longer answer fails its checksum


def read_verified(folder: Path, checksums: Mapping[str, str], url: str) -> dict[str, bytes]:
    """Each file's content by name. Nothing is written unless a file is missing.

    ``checksums`` is keyed by the paths under ``url``. In ``folder`` the files lie side by side.
    """
    addresses = {Path(path).name: f"{url}/{path}" for path in checksums}
    checksums = {Path(path).name: checksum for path, checksum in checksums.items()}
    present = [name for name in checksums if (folder / name).exists()]
    contents = {name: (folder / name).read_bytes() for name in present}
    for name, content in contents.items():
        if problem := _mismatch(content, checksums[name]):
            raise OSError(
                f"{folder / name} is damaged or another file: {problem}. It was left as it is. "
                f"Move it away to download it again, or save {addresses[name]} in its place."
            )
    for name in checksums:
        if name in contents:
            continue
        try:
            contents[name] = _fetch(addresses[name], checksums[name])
            _write_new(folder / name, contents[name])
        except (OSError, HTTPException) as error:
            missing = [other for other in checksums if not (folder / other).exists()]
            raise OSError(
                f"could not download {name} into {folder}: {error}. Save these files by hand:"
                + "".join(f"\n  {addresses[other]} as {folder / other}" for other in missing)
            ) from error
    return contents


def _mismatch(content: bytes, expected: str) -> str | None:
    found = hashlib.sha256(content).hexdigest()
    return None if found == expected else f"expected SHA-256 {expected}, got {found}"


def _fetch(url: str, checksum: str) -> bytes:
    with urlopen(url, timeout=_TIMEOUT_SECONDS) as response:
        content: bytes = response.read(_MAX_BYTES)
    if problem := _mismatch(content, checksum):
        raise OSError(f"the answer was cut short or is another file ({problem})")
    return content


def _write_new(path: Path, content: bytes) -> None:
    """The file appears whole or not at all, also when several processes download at once."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f"{path.name}.{uuid.uuid4().hex}.part")
    try:
        partial.write_bytes(content)
        if not path.exists():  # it may have been put there during the download
            partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
