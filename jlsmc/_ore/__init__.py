"""Open Source Risk Engine's input folders as jobs, and results as its reports.

Its formats and their meanings are those of its version 1.8.17.
"""

from .job import read_ore

__all__ = ["read_ore"]
