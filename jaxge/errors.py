"""The errors that are no fault in jaxge."""


class ArgumentError(ValueError):
    """An argument cannot be used. The message names it and says why."""


class ArgumentTypeError(ArgumentError, TypeError):
    """The same, where it is of the wrong kind."""


class StudyError(RuntimeError):
    """A study cannot be saved, resumed, read or continued. Finished blocks are intact."""
