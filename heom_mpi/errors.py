"""The exceptions that the package raises on purpose."""


class HeomError(Exception):
    """A failure whose message is written for the user."""


class InputError(HeomError, ValueError):
    """A config, file or argument that cannot be used."""


class Stopped(HeomError):
    """A run that saved its state and stopped on request."""
