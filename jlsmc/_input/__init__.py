"""Everything that comes in: job files, tables and external scenarios."""

from .encoding import encode
from .jobs import decode, load
from .market_tables import read_curve, read_surface
from .scenarios import read_scenarios, write_scenarios
from .trade_table import read_trades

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
