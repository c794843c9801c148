"""The constants of the search under chance.

A scaled figure is a share of about the change that the guess shows in it, for a large change of the design. The *tail*
of a probability p is the share 1 - p of the samples, which may break its bounds.
"""

# The samples
WORKING_SAMPLES = 512  # for a mean or a standard deviation
FEW_WORKING_SAMPLES = 128  # in their place, where flights are slow
WORKING_TAIL = 8  # The working sample has at least so many flights in each tail.
LARGE_SAMPLES = 65_536
LARGE_TAIL = 128
FRESH_FACTOR = 2  # The fresh sample is so many times the large one.
GROWTH = 4
BLOCKS = 16  # The error of a figure comes from its scatter among so many blocks of a sample.
BLOCKS_95 = 2.131  # Student's factor for a 95% interval from those

# Meeting the constraints
MARGIN_ERRORS = 2.0  # The solver aims inside a bound by so many standard errors of the large sample.
EQUALITY_ERRORS = 4.0  # The fresh sample may miss an equality by so many of its own.
ACTIVE_ROOM = 1e-3  # A constraint with less scaled room may hold the optimum back.
INFEASIBLE_MISS = 1e-3  # A solver that ends with a larger scaled miss has found nothing feasible.
LEAST_SCALE_SHARE = 1e-3  # A scale is at least this share of the range of its quantity along the guess.
STILL_SHARE = 1e-7  # A row that changes by less than this share of that range does not change at all.
LEAST_OBJECTIVE_SHARE = 0.2  # At an answer, that of the objective is at least this share of its value.
RESCALED_SHARE = 0.25  # The scales are changed if the answer has one under this share of that of the guess.
MOST_PASSES = 24
MOST_VERDICTS = 3
FURTHER_STARTS = 2  # These are tried if no start ends feasible.

# When an answer is an optimum
ACCURACY = 1e-7  # SQP ends when a step changes the scaled cost by less,
ACCURACY_WITH_CONTROLS = 1e-5  # or by less than this if there are controls, whose fine shape hardly matters.
ACCURACY_WITH_FEW_SAMPLES = 3e-4  # This is for slow flights.
BALANCED_SLOPE = 0.02  # The scaled gradient that the active constraints do not balance may be this long.
SETTLED_COST = 1e-3  # A scaled gain of less is not worth more samples, or more knots.
PROBE_STEPS = (0.3, 0.1, 0.03, 0.01)  # A stalled solver's answer is compared with designs so far from it.
RESTART_STEP = 0.02  # It then starts again so far from there.

# Controls
DEFAULT_KNOTS = 17
MOST_KNOTS = (
    33  # unless the user asks for more. Tables are padded to this, so that every mesh shares one compiled flight.
)
SMOOTHING = 1e-5  # It is the cost of the mean square of a scaled control's rate, with its phase as the unit of time.
SPAN_ERROR = 0.02  # The knots span the nominal flight to within this share,
SPAN_ERROR_WITH_FINAL = 1e-3  # or this one, if a control must end on a value.

# Flights that fail
FAILED_SHARE = 1e-3  # So many may fail, in a problem that states no probability.
WALL_SHARE = 0.25  # The solver is turned back from designs in which so many more fail than at its start.
FAILURE_SAMPLES = 2048  # The slope of the share that fails is taken from so many flights.
FAILURE_STEP = 0.05  # It is a difference over this scaled step.
