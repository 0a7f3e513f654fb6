"""The refusals and warnings that users meet."""


class InputError(ValueError):
    """The input cannot be used. The message names the cause and the remedy."""


class DataWarning(UserWarning):
    """The data were usable, but something in them was changed, dropped or looks doubtful."""


class InferenceWarning(UserWarning):
    """A fit or a posterior failed one of its checks."""
