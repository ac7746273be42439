"""Warning categories that every layer of the package shares."""


class ConvergenceWarning(UserWarning):
    """An iteration stopped before it met its tolerance."""


class DenoiseWarning(UserWarning):
    """A result may not be what its user expects. The message names the setting that helps."""


class OverfitWarning(UserWarning):
    """A fit has too few examples for its parameters."""


class WorseThanConstantWarning(UserWarning):
    """A fit has more error than the best single weight."""


class CheckpointWarning(UserWarning):
    """A run could not resume from where it was asked to."""
