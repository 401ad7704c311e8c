import torch
from hypothesis import HealthCheck, settings

collect_ignore = ["devices"]  # unless it is named; test_on_devices.py runs it in its own process

# The problems are tiny, and test processes run side by side.
torch.set_num_threads(1)

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")
