"""Why there is no link to a site, as one line that names the cause and the cure."""

from collections.abc import Sequence

from actors.core.links import Cause, Contact, Failure

# The cause, in which {} stands for the site's address, and the cure.
_WORDING: dict[Cause, tuple[str, str]] = {
    "unreachable": (
        "cannot reach {}",
        "ask its owner whether the site is up and its port is open, or for an invite from another site",
    ),
    "wrong_pin": (
        "{} does not have the key that was pinned for it",
        "ask for a new invite, and if that fails too, use a connection on which nothing intercepts TLS",
    ),
    "proxy": (
        "the proxy blocks the way to {}",
        "have the proxy allow CONNECT to that port, correct HTTPS_PROXY, or put the host in NO_PROXY",
    ),
    "forbidden_address": (
        "{} is an address that this site will not dial",
        "its owner must give --advertise an address that others can reach",
    ),
    "other_network": ("{} belongs to another network", "ask its owner for a new invite"),
    "newer_rules": ("{} runs newer rules", "upgrade pouw-ray, and start again"),
    "wrong_clock": (
        "the clocks here and at {} disagree",
        "turn on network time (NTP) here, or if this clock is right, tell that site's owner",
    ),
    "refused": ("{} refused the connection", "try again later, or ask for an invite from another site"),
    "lost": ("the connection to {} was lost", "check this machine's connection, and try again"),
}
_MAX_DETAIL_CHARS = 160


def explain(contact: Contact, failure: Failure) -> str:
    cause, cure = _WORDING[failure.cause]
    # The detail may be a stranger's words, which must not steer a terminal.
    printable = "".join(char if char.isprintable() else " " for char in failure.detail[:_MAX_DETAIL_CHARS])
    detail = " ".join(printable.split())
    return f"{cause.format(contact.address)}{f' ({detail})' if detail else ''}; {cure}"


def explain_failures(failures: Sequence[tuple[Contact, Failure]]) -> str:
    """One of them. A site that answered says more than one that did not, which may simply have gone."""
    return explain(*min(failures, key=lambda it: it[1].cause in ("unreachable", "lost")))
