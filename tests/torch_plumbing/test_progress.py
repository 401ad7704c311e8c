import io
import sys

import pytest
from problems import random_problem, with_gaps

from torch_nrlrg import NRLRGHead
from torch_nrlrg._torch import progress

X, T, A = random_problem()


class Terminal(io.StringIO):
    def isatty(self):
        return True


CALLS = {
    "Tuning": lambda head: head.tune(X, with_gaps(T)),
    "Fitting": lambda head: head.fit_batches([(X, T)] * 3),
}


@pytest.mark.parametrize("word", CALLS)
@pytest.mark.parametrize(
    ("stream", "is_long", "setting", "shown"),
    [
        (Terminal, True, "", True),
        (Terminal, True, "0", False),
        (Terminal, False, "", False),
        (io.StringIO, True, "", False),
    ],
)
def test_a_long_call_shows_progress_on_a_terminal(
    monkeypatch, word, stream, is_long, setting, shown
):
    monkeypatch.setattr(sys, "stderr", stream())
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0 if is_long else 1e6)
    monkeypatch.setenv("NRLRG_PROGRESS", setting)
    CALLS[word](NRLRGHead(4, A))
    assert (word in sys.stderr.getvalue()) == shown
