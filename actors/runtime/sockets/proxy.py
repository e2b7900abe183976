"""Which HTTP proxy to use, by the usual variables, and what to say to it."""

import re
from base64 import b64encode
from contextlib import suppress
from ipaddress import ip_address, ip_network
from urllib.parse import unquote, urlsplit
from urllib.request import getproxies_environment

from actors.core.links import Address
from actors.runtime.sockets.errors import fail
from chain.codec import Record

# With these a proxy says that it tried, and that the site did not answer.
_SITE_FAULTS = (502, 503, 504)


class ProxySettings(Record, frozen=True):
    """The values of `https_proxy` and `no_proxy`."""

    url: str = ""
    exceptions: str = ""

    @staticmethod
    def read() -> "ProxySettings":
        variables = getproxies_environment()
        return ProxySettings(variables.get("https") or variables.get("all", ""), variables.get("no", ""))

    def applies_to(self, address: Address) -> bool:
        entries = self.exceptions.lower().replace(",", " ").split()
        return bool(self.url) and not any(_is_exception(address, entry) for entry in entries)


def _is_exception(address: Address, entry: str) -> bool:
    with suppress(ValueError):
        return ip_address(address.host) in ip_network(entry, strict=False)
    domain = "." + entry.lstrip("*.")
    return entry == "*" or any(f".{name}".lower().endswith(domain) for name in (address.host, address))


class Proxy:
    """Its messages never quote the URL, which may hold a password."""

    def __init__(self, url: str) -> None:
        try:
            parts = urlsplit(url if "://" in url else f"http://{url}")
            self.has_tls = parts.scheme == "https"
            self.address = Address(parts.hostname or "", parts.port or (443 if self.has_tls else 80))
        except ValueError:
            raise fail("proxy", "https_proxy is not a URL") from None
        if parts.scheme not in ("http", "https") or not parts.hostname:
            raise fail("proxy", "https_proxy must name an HTTP proxy, as in http://HOST:PORT")
        self._login = f"{unquote(parts.username)}:{unquote(parts.password or '')}" if parts.username else ""

    def make_request(self, target: Address) -> bytes:
        lines = [f"CONNECT {target} HTTP/1.1", f"Host: {target}"]
        if self._login:
            lines.append(f"Proxy-Authorization: Basic {b64encode(self._login.encode()).decode()}")
        return "\r\n".join([*lines, "", ""]).encode()

    def check_answer(self, head: bytes) -> None:
        found, name = re.match(rb"HTTP/1\.[01] (\d{3})", head), f"the proxy {self.address}"
        if found is None:
            raise fail("proxy", f"{name} gave no HTTP answer")
        status = int(found[1])
        if status in _SITE_FAULTS:
            raise fail("unreachable", f"{name} could not reach it (HTTP {status})")
        if status == 407:
            raise fail("proxy", f"{name} wants a valid user name and password (HTTP 407)")
        if not 200 <= status < 300:
            raise fail("proxy", f"{name} blocks the connection (HTTP {status})")
