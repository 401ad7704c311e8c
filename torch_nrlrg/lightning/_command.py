"""The commands fit, validate, test and predict, with short messages for the user's mistakes."""

import codecs
import os
import sys
from importlib.metadata import version
from pathlib import Path
from typing import Any, NoReturn

import numpy as np
import torch
from lightning.fabric.utilities.cloud_io import get_filesystem
from lightning.pytorch import LightningDataModule, Trainer
from lightning.pytorch.callbacks import BasePredictionWriter
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from lightning.pytorch.utilities.exceptions import MisconfigurationException
from torch.utils.data import DataLoader, TensorDataset

from torch_nrlrg._torch.distributed import gather
from torch_nrlrg.errors import ConvergenceError, NotFittedError
from torch_nrlrg.lightning._data.rows import read_array
from torch_nrlrg.lightning._data.sampler import group_of
from torch_nrlrg.lightning._internals import configs_read_by
from torch_nrlrg.lightning._module import LRGModule

_USER_ERRORS = (ValueError, OSError, MisconfigurationException, NotFittedError, ConvergenceError)
# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_ENCODINGS = {
    (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE): "utf-32",
    (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE): "utf-16",
}


def run(args: list[str] | None) -> None:
    try:
        _CLI(
            LRGModule,
            LightningDataModule,
            subclass_mode_data=True,
            args=args,
            parser_class=_Parser,
            parser_kwargs={"prog": "nrlrg", "description": "Train and use an NRLRGHead."},
            save_config_kwargs={"overwrite": True},
            seed_everything_default=0,
            load_from_checkpoint_support=False,  # LRGModule rebuilds itself, without the parser
        )
    except _USER_ERRORS as error:
        _stop(_shortened(str(error)))


def _stop(message: str) -> NoReturn:
    if os.environ.get("NRLRG_DEBUG"):
        raise RuntimeError(message)
    print(f"nrlrg: error: {message}", file=sys.stderr)
    raise SystemExit(2)


def _read_config(path: Path) -> str:
    """The file's text, decoded by its byte-order mark or else as UTF-8, whatever the locale."""
    content = path.read_bytes()
    marked = (name for marks, name in _ENCODINGS.items() if content.startswith(marks))
    encoding = next(marked, "utf-8")
    try:
        text = content.decode(encoding).removeprefix("\ufeff")
    except UnicodeDecodeError as error:
        line = content[: error.start].decode(encoding, "ignore").count("\n") + 1
        _stop(f"line {line} of {path.name} is not {encoding.upper()}: save the config as UTF-8")
    if "\0" in text:
        _stop(f"{path.name} is not text, or is UTF-16 without a byte-order mark: save it as UTF-8")
    return text


class _Parser(LightningArgumentParser):
    """Parses the arguments, and reports a mistake in one line."""

    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        if not self.exit_on_error:
            super().error(message, ex)
        if message.strip() == "Unexpected config:":
            _stop("the config file is empty")
        _stop(_shortened(message))

    def save(self, cfg: Any, path: Any, *args: Any, **kwargs: Any) -> None:
        """A run's config, in UTF-8 and not in the locale's encoding."""
        with get_filesystem(path).open(path, "w", encoding="utf-8") as file:
            file.write(self.dump(cfg, skip_none=False))


def _shortened(message: str) -> str:
    """Without the parser's account of every other type that the value might have had."""
    noise = ("Does not validate against", "Subtypes:", "Errors:", "Given value", "NoneType")
    relevant = message.partition("Not a valid subclass of")[0] or message
    lines = [line.strip(" -") for line in relevant.splitlines()]
    kept = [line for line in lines if line and not any(word in line for word in noise)]
    return " ".join(kept) or message


class _CLI(LightningCLI):
    """Lightning's commands, which take settings from the checkpoint and write predictions."""

    def parse_arguments(self, parser: LightningArgumentParser, args: Any) -> None:
        with configs_read_by(_read_config):
            super().parse_arguments(parser, args)

    def _add_subcommands(self, parser: LightningArgumentParser, **kwargs: Any) -> None:
        super()._add_subcommands(parser, **kwargs)
        parser.add_argument(
            "--version", action="version", version=f"nrlrg {version('torch_nrlrg')}"
        )
        commands: Any = parser._subcommands_action
        # Listed only: `main` hands the demo its arguments before this parser sees them.
        commands.add_subcommand("demo", _Parser(), help="Train, grow and plot on the weather data.")
        option = self._subcommand_parsers["predict"].add_argument
        option("--output", type=str, default="predictions.npy", help="The .npy file to write.")
        option("--inputs", type=str, help="A .npy file of raw inputs, in place of the test rows.")

    def _parse_ckpt_path(self) -> None:
        """Check the file, and take from it the model's settings that the user has left alone."""
        config = self.config[self.config.subcommand]
        if (path := config.get("ckpt_path")) is None or "://" in str(path):
            return
        if str(path) == "last" and self.config.subcommand == "fit":
            return
        if not Path(path).is_file():
            _stop(f"no checkpoint at {path}")
        try:
            saved = torch.load(path, weights_only=True, map_location="cpu")["hyper_parameters"]
        except Exception as error:  # a foreign file can fail in the unpickler in any way
            _stop(f"{path} is not a checkpoint of an LRGModule ({type(error).__name__})")
        parser = self._subcommand_parsers[self.config.subcommand]
        for name, value in saved.items():
            if name in config.model and config.model[name] == parser.get_default(f"model.{name}"):
                config.model[name] = value

    def after_instantiate_classes(self) -> None:
        config = self.config[self.config.subcommand]
        trainable = self.model._is_trainable
        if self.config.subcommand != "fit" and trainable and config.ckpt_path is None:
            _stop(f"{self.config.subcommand} needs --ckpt_path, or the backbone is untrained")

    def fit(self, **kwargs: Any) -> None:
        self.trainer.fit(**kwargs)
        if path := getattr(self.trainer.checkpoint_callback, "best_model_path", None):
            self.trainer.print(f"Checkpoint: {path}")

    def predict(self, **kwargs: Any) -> None:
        path = Path(self.config.predict.output)
        if path.suffix != ".npy":
            _stop(f"--output must be a .npy file, got {path}")
        if (inputs := self.config.predict.inputs) is not None:
            if self.config.predict.ckpt_path is None:
                _stop("--inputs needs --ckpt_path")
            rows = TensorDataset(read_array("--inputs", inputs))
            kwargs |= {"datamodule": None, "dataloaders": DataLoader(rows, batch_size=256)}
        self.trainer.callbacks.append(_Writer(path))  # type: ignore[attr-defined]
        self.trainer.predict(**kwargs)


class _Writer(BasePredictionWriter):
    """Writes all ranks' predictions as one array, in data-set order."""

    def __init__(self, path: Path) -> None:
        super().__init__("epoch")
        self.path = path

    def write_on_epoch_end(
        self, trainer: Trainer, pl_module: Any, predictions: Any, batch_indices: Any
    ) -> None:
        rows = [row for batch in batch_indices[0] for row in batch]
        shares = gather((rows, predictions), group_of(trainer))
        if not trainer.is_global_zero:
            return
        values = torch.cat([batch for _, batches in shares for batch in batches]).numpy()
        # Node embeddings give a row for each node.
        values = values.reshape(-1, *pl_module.head.W.shape[1:])
        if len(shares) > 1 and rows:
            values = values[np.argsort([row for rows, _ in shares for row in rows])]
        self.path.parent.mkdir(parents=True, exist_ok=True)
        np.save(self.path, values)
        print(f"Predictions of shape {list(values.shape)}: {self.path}")
