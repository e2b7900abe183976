"""Why a connection failed, in words for an operator."""

import os
import socket
import ssl

from actors.core.links import Cause, Failure


class LinkError(Exception):
    """A connection to another site did not open, or has ended."""

    def __init__(self, failure: Failure) -> None:
        super().__init__(failure)
        self.failure = failure

    def __str__(self) -> str:
        return self.failure.detail or self.failure.cause


class ListenError(Exception):
    """The gateway's port cannot be bound. The message says why."""


def describe_error(error: Exception) -> str:
    if isinstance(error, TimeoutError):
        return "timed out"
    if isinstance(error, socket.gaierror | UnicodeError):
        return "the name does not resolve"
    if isinstance(error, ssl.SSLError):
        return f"TLS failed ({(error.reason or 'no reason given').lower().replace('_', ' ')})"
    if isinstance(error, OSError) and error.errno:
        return os.strerror(error.errno).lower()
    return "the connection was closed"


def fail(cause: Cause, detail: str) -> LinkError:
    return LinkError(Failure(cause, detail))
