"""The errors that bad input raises."""


class InvalidProblemError(ValueError):
    """The input does not describe a problem. The message gives the cause and the place."""


class InfeasibleProblemError(InvalidProblemError):
    """No flow within the flux bounds can balance the sources."""
