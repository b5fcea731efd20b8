"""Sizes as people write them."""

import re

from beam_greedi.errors import InputError


def size(count: float) -> str:
    """Formats a number of bytes as MB or GB."""
    return f"{count / 1e9:,.1f} GB" if count >= 1e9 else f"{max(1, count / 1e6):.0f} MB"


def parse_size(amount: str | int) -> int:
    """Parses a size such as 2GB into bytes. GB and G are 10⁹ bytes, and GiB is 2³⁰.

    >>> parse_size("1.5GB"), parse_size("512 MiB")
    (1500000000, 536870912)
    """
    if isinstance(amount, int) and amount > 0:
        return amount
    found = re.fullmatch(r"(\d+\.?\d*|\.\d+) *([kmgt])(i?)b?", str(amount).strip().lower())
    if not found or not float(found[1]):
        raise InputError(f"memory must be a size with its unit, such as 2GB or 800MB, not {amount!r}")
    return max(1, round(float(found[1]) * (1024 if found[3] else 1000) ** ("kmgt".index(found[2]) + 1)))
