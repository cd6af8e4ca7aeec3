"""The errors that bad input raises."""


class InvalidProblemError(ValueError):
    """An argument or a datum is wrong. The message gives the cause and the place."""


class InfeasibleProblemError(InvalidProblemError):
    """No flow within the flux bounds can balance the sources."""


class InvalidFileError(ValueError):
    """A file is missing, damaged, or holds what cannot be used. The message says which."""


def require_instance(value: object, kind: type, name: str) -> None:
    """Refuse an argument of the wrong kind."""
    if not isinstance(value, kind):
        raise InvalidProblemError(f"{name} must be a {kind.__name__}, not {value!r:.80}.")
