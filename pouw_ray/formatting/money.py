"""Amounts and addresses, as users write them."""

from decimal import Decimal, InvalidOperation

from chain.crypto.hashes import hash_of
from chain.params import COIN, MAX_ATOMS
from pouw_ray.errors import InputError

_PREFIX = "pouw"


def to_atoms(coins: float | str | Decimal) -> int:
    try:
        atoms = Decimal(str(coins)) * COIN
    except (InvalidOperation, ArithmeticError):
        atoms = Decimal("NaN")
    if not atoms.is_finite() or not 0 <= atoms <= MAX_ATOMS or atoms != atoms.to_integral_value():
        raise InputError(
            f"{coins!r} is not an amount: give coins as a number from 0 up, with at most 8 decimals"
        )
    return int(atoms)


def to_coins(atoms: int) -> float:
    return atoms / COIN


def format_coins(coins: float) -> str:
    """To the atom, and as a task file takes it."""
    return f"{coins:.8f}".rstrip("0").rstrip(".") + (" coin" if coins == 1 else " coins")


def format_address(node: bytes) -> str:
    return _PREFIX + (node + hash_of("address", node)[:4]).hex()


def parse_address(address: str) -> bytes:
    """The checksum catches a mistyped address, whose coins nobody could ever spend."""
    text = address.strip().lower()
    try:
        node = bytes.fromhex(text.removeprefix(_PREFIX))[:33]
    except ValueError:
        node = b""
    if len(node) != 33 or format_address(node) != text:
        raise InputError(f"{address!r} is neither a wallet's name nor an address with a valid checksum")
    return node
