"""From an operator's options to the `SiteSettings` of a home. An option that is left out keeps its value."""

import math
from dataclasses import dataclass, fields
from ipaddress import ip_address

import msgspec
from msgspec.structs import replace

from actors.core.links import Address
from actors.runtime.home import SiteSettings
from chain.task.spec.pricing import WORK_UNIT, TicketLimits
from pouw_ray.errors import InputError
from pouw_ray.formatting.money import to_atoms

# A unit of work takes one core about a minute and a half.
_UNITS_PER_HOUR = 40
_LARGEST = (1 << 63) - 1


@dataclass(frozen=True)
class SiteOptions:
    """The keywords that `Network.start` and `Network.join` share, as the operator gave them."""

    listen: str | None = None
    advertise: str | None = None
    cores: int | None = None
    max_hours: float | None = None
    max_weights: int | None = None
    min_price: float | str | None = None
    min_fee: float | str | None = None

    def revise(self, old: SiteSettings | None) -> SiteSettings | None:
        """The home's settings from now on, or None if it is not a site and does not become one."""
        if old is not None or self.listen is not None:
            return self.apply(old or SiteSettings())
        if given := [it.name for it in fields(self) if getattr(self, it.name) is not None]:
            raise InputError(f"--{given[0].replace('_', '-')} is for a site; give --listen too")
        return None

    def apply(self, old: SiteSettings) -> SiteSettings:
        listen = old.listen if self.listen is None else parse_endpoint(self.listen, "--listen")
        return replace(
            old,
            listen=listen,
            gateway=replace(old.gateway, advertised=self._choose_advertised(listen, old)),
            limits=self._choose_limits(old.limits or TicketLimits()),
            cores=old.cores if self.cores is None else _check_count(self.cores, "--cores"),
        )

    def _choose_advertised(self, listen: Address | None, old: SiteSettings) -> tuple[Address, ...]:
        if self.advertise is not None:
            advertised = parse_endpoint(self.advertise, "--advertise")
            if listen is None:
                raise InputError("--advertise needs --listen, or nothing would answer at that address")
            if _is_wildcard(advertised):
                raise InputError(
                    f"nobody can dial {advertised}; give --advertise this site's name or address"
                )
            return (advertised,)
        if listen is None or listen == old.listen:
            return old.gateway.advertised
        if _is_wildcard(listen):
            raise InputError(
                f"--listen {listen} does not tell others where to dial; add --advertise HOST:{listen.port}"
            )
        return (listen,)

    def _choose_limits(self, limits: TicketLimits) -> TicketLimits | None:
        if (hours := self.max_hours) is not None:
            if not isinstance(hours, int | float) or not 0 < hours < math.inf:
                raise InputError(f"--max-hours takes a number above 0, not {hours!r}")
            limits = replace(limits, max_work=int(min(hours * _UNITS_PER_HOUR * WORK_UNIT, _LARGEST)))
        if self.max_weights is not None:
            limits = replace(limits, max_weights=_check_count(self.max_weights, "--max-weights"))
        if self.min_price is not None:
            limits = replace(limits, min_price_atoms=to_atoms(self.min_price) // _UNITS_PER_HOUR)
        if self.min_fee is not None:
            limits = replace(limits, min_fee_per_miner_atoms=to_atoms(self.min_fee))
        return None if limits == TicketLimits() else limits


def parse_endpoint(text: str, flag: str) -> Address:
    host, _, port = str(text).strip().rpartition(":")
    is_bracketed = host.startswith("[") and host.endswith("]")
    try:
        if is_bracketed or ":" not in host:
            return msgspec.convert([host[1:-1] if is_bracketed else host, int(port)], Address)
    except (ValueError, msgspec.ValidationError):
        pass
    raise InputError(f"{flag} takes HOST:PORT, such as pouw.example.org:7077 or [::1]:7077, not {text!r}")


def _is_wildcard(address: Address) -> bool:
    try:
        return ip_address(address.host).is_unspecified
    except ValueError:
        return False


def _check_count(count: int, flag: str) -> int:
    if not isinstance(count, int) or not 1 <= count <= _LARGEST:
        raise InputError(f"{flag} takes a whole number from 1 up, not {count!r}")
    return count
