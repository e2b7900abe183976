"""What can go wrong for a user. Each message is one line that names the cause and what to do about it.

The three public exceptions are below. `translation.py` turns the errors of `chain` and `actors` into them, so
that users need catch nothing else. `shadowing.py` detects a user's own module that hides one of those two
packages.
"""


class PouwError(Exception):
    """The base of every error that this package raises on purpose."""


class InputError(PouwError):
    """A file, key or option is wrong. The command line prints the message and exits with 2."""


class TaskFailed(PouwError):
    """A task was accepted but gave no model. The command line prints the message and exits with 1."""
