"""Two real gloo processes on loopback against one process."""

import os
import subprocess
import sys

import node_ranks
import torch
from problems import relative_error


def test_uneven_shards_give_the_cost_gradients_and_fit_of_one_process(tmp_path):
    env = os.environ | {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    ranks = [
        subprocess.Popen([sys.executable, node_ranks.__file__, rank, tmp_path], env=env)
        for rank in "01"
    ]
    try:
        assert [rank.wait(600) for rank in ranks] == [0, 0]
    finally:
        for rank in ranks:
            rank.kill()
    for case in node_ranks.CASES:
        alone = node_ranks.results(case)
        for rank in "01":
            together = torch.load(tmp_path / f"{rank}.pt", weights_only=True)[case]
            assert max(map(relative_error, together, alone)) < 1e-6, case
