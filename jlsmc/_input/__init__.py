"""Everything that comes in: job files, tables and external scenarios."""

from .encoding import encode
from .jobs import decode, load
from .scenarios import read_scenarios, write_scenarios
from .surfaces import read_surface
from .tables import read_curve, read_trades

__all__ = [
    "decode",
    "encode",
    "load",
    "read_curve",
    "read_scenarios",
    "read_surface",
    "read_trades",
    "write_scenarios",
]
