"""What a dialler checks of a listener. A newcomer checks the same before it has a gateway."""

from actors.core.links import Failure
from actors.roles.gateway.frames import Challenge


def find_mismatch(challenge: Challenge, network: bytes, rules_version: int) -> Failure | None:
    if challenge.network != network:
        return Failure("other_network", f"it runs network {challenge.network.hex()[:12]}")
    if challenge.rules_version > rules_version:
        detail = f"it runs version {challenge.rules_version} of the rules, and this release {rules_version}"
        return Failure("newer_rules", detail)
    return None


def find_clock_error(asked_ms: int, answer_ms: int, now_ms: int, tolerance_ms: int) -> Failure | None:
    """The listener read its clock between `asked_ms` and `now_ms`, so no delay looks like a wrong clock."""
    if answer_ms < asked_ms - tolerance_ms:
        return Failure("wrong_clock", f"this machine's clock is {(asked_ms - answer_ms) / 1_000:.0f} s ahead")
    if answer_ms > now_ms + tolerance_ms:
        return Failure("wrong_clock", f"this machine's clock is {(answer_ms - now_ms) / 1_000:.0f} s behind")
    return None
