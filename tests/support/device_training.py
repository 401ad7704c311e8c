"""Lightning on the simulated accelerator. Import it only where accelerator.py may be imported."""

from contextlib import ExitStack

import lightning as L
from accelerator import counting
from lightning.pytorch.accelerators import CPUAccelerator
from lightning.pytorch.plugins import TorchCheckpointIO
from lightning.pytorch.strategies import SingleDeviceStrategy
from lightning.pytorch.utilities import move_data_to_device


class _Accelerator(CPUAccelerator):
    def setup_device(self, device):
        """Accept any device."""


class _ThroughHost(TorchCheckpointIO):
    def save_checkpoint(self, checkpoint, path, storage_options=None):
        """Unlike a real device's tensors, simulated ones cannot be mapped as they are loaded."""
        super().save_checkpoint(move_data_to_device(checkpoint, "cpu"), path)


def placed_on(device):
    """The arguments that have a trainer run there."""
    strategy = SingleDeviceStrategy(device, checkpoint_io=_ThroughHost())
    return {"accelerator": _Accelerator(), "strategy": strategy}


class CountLastStep(L.Callback):
    """Leaves the ``counts`` of the last training step, from after its batch has been moved."""

    def __init__(self):
        self.context = ExitStack()

    def on_train_batch_start(self, *args):
        self.context.close()
        self.counts = self.context.enter_context(counting())

    def on_train_epoch_end(self, *args):
        self.context.close()
