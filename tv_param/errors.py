"""Warning categories that every layer of the package shares."""


class ConvergenceWarning(UserWarning):
    """An iteration stopped before it met its tolerance."""
