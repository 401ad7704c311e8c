"""Runs tests/devices, whose simulated accelerator would change torch for all other tests."""

import subprocess
import sys
from pathlib import Path


def test_on_a_simulated_accelerator():
    folder = Path(__file__).with_name("devices")
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", folder]
    run = subprocess.run(command, capture_output=True, text=True)
    assert run.returncode == 0, run.stdout + run.stderr
