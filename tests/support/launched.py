"""Runs under the strategies that start processes themselves. Usage: launched.py FOLDER."""

import sys
from pathlib import Path

import torch
from training import GRAPH, arrays, loader, make_module, make_trainer

from torch_nrlrg.lightning import ArrayDataModule

X, Y = arrays()

if __name__ == "__main__":
    folder = Path(sys.argv[1])
    torch.set_num_threads(1)
    for strategy, stage in [("ddp_fork", "validate"), ("ddp_fork", "fit"), ("ddp_spawn", "fit")]:
        trainer = make_trainer(strategy=strategy, devices=2)
        if stage == "validate":
            module = make_module(graph=None)
            trainer.validate(module, ArrayDataModule(X, Y, GRAPH), verbose=False)
        else:
            module = make_module()
            module.head.fit(module.features(X[:9]), Y[:9])  # a fit has to reach the processes too
            trainer.fit(module, loader(X[:28], Y[:28], 14, shuffle=True))
        assert trainer.state.fn == stage
        trainer.save_checkpoint(folder / f"{strategy} {stage}.ckpt")
