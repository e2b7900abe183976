"""What can go wrong for a user. Each message is one line that names the cause and what to do about it."""


class PouwError(Exception):
    """The base of every error that this package raises on purpose."""


class InputError(PouwError):
    """A file, key or option is wrong. The command line prints the message and exits with 2."""


class TaskFailed(PouwError):
    """A task was accepted but gave no model. The command line prints the message and exits with 1."""
