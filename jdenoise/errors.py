"""The errors and warnings that the command line shows as one line."""


class InputError(ValueError):
    """An image, parameter, file or config cannot be used. The message is one line and names the cause."""


class TrainingError(RuntimeError):
    """A training run could not go on."""


class JdenoiseWarning(UserWarning):
    """The work was done, with a caveat: something was skipped, dropped or left unconverged."""
