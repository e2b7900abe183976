"""How an audit says that it has found a fault."""

from pouw_ray.errors import PouwError


class AuditFailed(PouwError):  # noqa: N818
    """The result is not what its data and its history yield."""

    def __init__(self, finding: str) -> None:
        super().__init__(f"the audit failed: {finding}")


def expect(condition: bool, finding: str) -> None:
    if not condition:
        raise AuditFailed(finding)
