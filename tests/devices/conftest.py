import pytest
from accelerator import DEVICE, RULES, rules_of


@pytest.fixture(params=RULES)
def device(request):
    """The simulated accelerator, under each set of rules."""
    with rules_of(request.param):
        yield DEVICE
