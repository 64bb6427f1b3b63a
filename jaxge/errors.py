"""The error for a caller's mistake, as opposed to a fault in jaxge."""


class ArgumentError(ValueError):
    """An argument cannot be used. The message names it and says why."""


class ArgumentTypeError(ArgumentError, TypeError):
    """The same, where it is of the wrong kind."""
