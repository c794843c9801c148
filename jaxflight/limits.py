"""Sizes past which input is refused at once. Each lies well above real use."""

FILE_BYTES = 50_000_000
SCENARIO_BYTES = 5_000_000
TABLE_ROWS = 200_000
TABLE_VALUES = 30_000_000
LOG_BYTES = 2_000_000_000
LOG_LINES = 5_000_000
SHEET_CELLS = 5_000_000  # from the first cell of a workbook's sheet to its last
NESTING = 16
PHASES = 200
KNOTS = 2_000
OUTPUT_ROWS = 1_000_000
SAMPLES = 2**30
DISPERSED_NUMBERS = 4_000
CACHE_BYTES = 500_000_000  # Past this one, the oldest compiled code is removed.
OPTIMIZE_ENTRIES = 200  # controls, variables or constraints
SEGMENTS = 64
STARTS = 1_000
SWEEP_POINTS = 40_000
PROBABILITY = 0.9999  # of a constraint, whose answer is then checked on four million flights
FITTED_NUMBERS = 4_000
FIT_STEPS = 10_000_000
