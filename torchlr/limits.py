"""The largest sizes that calls take. docs/choosing.md lists them.

Each is far above what a machine of today computes with, and is there to refuse a slip at once. Caps
on work, such as `max_iterations`, allocate nothing and have no limit.
"""

MODES = 100_000
MODE_SIZE = 10**8
"""Where something is kept for each index of the mode."""
NODES = 10_000
DEGREE = 1000
SAMPLES = 10**8
TIME_STEPS = 2**24
LANDMARKS = 20_000
ENRICHMENT = 1000
INNER_STEPS = 10_000
"""Of a preconditioner."""
WORKERS = 1024
MAGNITUDE = 1e100
"""Of a problem's setting, and of its reciprocal. Products of three stay within float64."""
