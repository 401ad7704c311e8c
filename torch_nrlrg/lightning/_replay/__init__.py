"""Reading a training loader again, without training noticing."""

from torch_nrlrg.lightning._replay.loaders import Replay
from torch_nrlrg.lightning._replay.training import (
    TrainingData,
    find_training_data,
    replay_of,
    trial_batches,
)

__all__ = ["Replay", "TrainingData", "find_training_data", "replay_of", "trial_batches"]
