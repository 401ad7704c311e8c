"""The error for training data that cannot be read again with certainty."""

from typing import NoReturn


def refuse(reason: str, remedy: str = "") -> NoReturn:
    raise ValueError(
        f"the head cannot be refitted on the training rows: {reason}. "
        f"{f'{remedy}, or name' if remedy else 'Name'} the rows with RefitHead(loader), "
        "where loader is a plain DataLoader."
    )
