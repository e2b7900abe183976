"""Which addresses a gateway may dial on another site's word."""

from ipaddress import IPv6Address, ip_address

from actors.core.links import Scope


def find_scope(ip: str) -> Scope | None:
    """None for an address that no site has, such as a link-local one, where clouds serve their secrets."""
    try:
        address = ip_address(ip)
    except ValueError:
        return None
    if isinstance(address, IPv6Address) and address.ipv4_mapped:
        address = address.ipv4_mapped
    if address.is_loopback:
        return Scope.LOOPBACK
    if address.is_link_local or address.is_multicast or address.is_unspecified or address.is_reserved:
        return None
    return Scope.PUBLIC if address.is_global else Scope.PRIVATE


def may_dial(ip: str, heard_from: Scope) -> bool:
    """Otherwise a stranger could aim this site at machines behind its own firewall."""
    scope = find_scope(ip)
    return scope is not None and scope <= heard_from
