"""The package's own error and warning types. Bad input raises plain ``ValueError``."""


class NotFittedError(RuntimeError):
    """The call needs a fitted head."""


class ConvergenceError(RuntimeError):
    """An iterative solve did not reach its tolerance."""


class NRLRGWarning(UserWarning):
    """The result is valid, but probably not what was meant."""
