"""The largest job accepted. Each limit is checked before anything is allocated."""

SCENARIOS = 100_000_000
INNER_PATHS = 2**22
SCHEDULE_TIMES = 50_000
EXPOSURE_DATES = 10_000
TRADES = 250_000
YEARS = 200.0

FILE_BYTES = 64 * 2**20
NESTING = 32
# The entries of a job once its YAML aliases are expanded, or the cells of a table.
VALUES = 5_000_000
WORKBOOK_BYTES = 256 * 2**20
SCENARIO_BYTES = 16 * 2**30
# An archive that unpacks to more than `WORKBOOK_BYTES` may be at most this many times its own size.
COMPRESSION = 200
# Reading stops after this many mistakes.
PROBLEMS = 1_000
MEMORY_BYTES = 256 * 2**30
