"""The constants of the search for an optimum. Those of a solver are in its own file, in `nlp`.

Errors and gaps are scaled: each is a fraction of about the range that its quantity has in the guess.

A *path* is a constraint that holds at all times. The *knots* of the controls divide a phase into *intervals*, each of
which is flown in Runge-Kutta *substeps*. A *polish* is the least move of the unknowns that closes a small miss. An
*elastic* program may miss its constraints at a cost.
"""

from typing import NamedTuple


class FurtherStart(NamedTuple):
    """How a further start differs from the guess.

    Attributes:
        length_share: The length of its last phase, as a share of that in the guess.
        is_straight: Whether its nodes lie on a line, and not on its flight.
        is_gentle: Whether it follows the objective before it heeds the constraints.
    """

    length_share: float
    is_straight: bool = False
    is_gentle: bool = False


# The mesh
DEFAULT_KNOTS = 33  # The first solve has half as many intervals.
MOST_KNOTS = 513  # A phase is refined no further.
MOST_ADAPTIVE_KNOTS = 129  # This is the limit without fixed steps, where each mesh is compiled anew.

# The steps
MOST_SUBSTEPS = 32  # in an interval
STEP_ERROR = 3e-3  # Steps are halved if they make this error over a whole flight.
GROSS_ERROR_FACTOR = 10  # A solve is stopped at so many times that error, since the solver may be exploiting it.
GROSS_STEP_ERROR = GROSS_ERROR_FACTOR * STEP_ERROR
FINE_STEP_ERROR = STEP_ERROR / 100  # This is for a program that a user solves, and that no check corrects.
ROUNDS_PER_ERROR_CHECK = 10
# Long steps meet the corners of tables at random, which ripples the program, and a solver may circle among the ripples.
CIRCLING_ROUNDS_FACTOR = 2  # It is taken to circle after so many times its usual rounds,
CIRCLING_VIOLATION = 1e-2  # if it is so near to feasible.
SMOOTH_STEP_ERROR = STEP_ERROR / 3000  # Steps of this error follow each rounded corner.
RESOLVING_SUBSTEPS = 4  # A mesh that can follow the flight has at most so many substeps, in the mean.
FINE_STEP_FACTOR = 8  # So many times the steps, or times RESOLVING_SUBSTEPS, stand for the true flight.
MOST_FINE_STEP_FACTOR = 512  # That factor grows to this, if the adaptive flight then differs.
MOST_FINE_SUBSTEPS = 2048  # in an interval

# The share of a table's cell over which a corner is rounded
FIRST_ROUNDING = 0.5
LATER_ROUNDING = 0.1
# The cost of the mean square of a control's rate, with the flight's length as the unit of time
FIRST_SMOOTHING = 1e-5
LATER_SMOOTHING = 1e-7
SMOOTHING_WITHOUT_OBJECTIVE = 1e-3

# From the solver's answer to one that flies
SMALL_MISS = 1e-4  # This is polished away. After a larger miss, the program is corrected and solved again.
POLISHED_SHARE = 0.02  # A polish may leave this share of the tolerance.
MOST_POLISHES = 4  # Each closes the misses that the flight of the last one has shown.
SAFETY_FACTOR = 1.5  # It multiplies the rise of a path between two samples, and the margin off an event.
PROBE_SHARE = 1 / 64  # A path is sampled so far into an interval, beside an end at which it lies on its bound.
EVENT_MARGIN = 1e-5  # A flight keeps so far off each event that is not to end it.
MARGIN_GROWTH = 5  # The margin grows by this factor if the flight still meets the event.
MARGIN_RAMP = 0.1  # The margin sets in over this share of the flight, from the ends of a phase.
SHORTFALL_SHARE = 0.3  # A phase ends short of an event that an equality puts it on, by this share of the tolerance.
AGREEMENT = 1e-4  # The solver and the flight must agree so well in the objective, and in the ends of the phases.
NEAR_END_SHARE = 0.01  # A flight that ends within this share of its time may be off by the error of the steps alone.
ACTIVE_ROOM = 1e-4  # A constraint with less room is called active.
MOST_PASSES = 8  # solves on the last mesh
MOST_STALLS = 2  # So many of those may end without converging.

# Taking away the aids to the solver
AID_COST = 5e-5  # An aid may cost this share of twice the objective, or of its scale if that is less.
LEAST_COST_SIZE = 0.005  # An objective that is a smaller share of its scale counts as this large.
NOTED_AID_COST = 5 * AID_COST  # The user is told of aids that stay, and that may cost more than this.
LOSS_SHARE = 0.1  # An answer with lighter aids is taken even if it is worse, by this share of what an aid may cost.
MOST_AID_PASSES = 24
AID_ROUNDS_FACTOR = 5  # A solver may take so many times its usual rounds over a program with lighter aids.
AID_SHRINKAGE = 0.2  # An aid that costs too much is multiplied by this in each pass.
MILDEST_SHRINKAGE = 0.85  # After a failure that factor is replaced by its square root, up to this.
REACHED_ROOM = 2e-5  # A limit that holds the optimum back must be reached so nearly.
LEAST_MULTIPLIER = 1e-7  # A smaller one is only the trace of a solver's barrier.
JUMP_SMOOTHING_SHARE = 1e-3  # The width of a jump goes as the cube root of the smoothing, so this leaves a tenth of it.

# How far a start lies from the guess, which may be a saddle
SMALL_NUDGE = 1e-3
RANDOM_NUDGE = 0.5
VARIABLE_NUDGE_SHARE = 0.2  # Where there are controls, the variables move by only this share of that.

# More starts
# A guess may loop and swing where the optimum does not, and a solver that heeds the constraints at once may be led off.
SHORTER_STARTS = (FurtherStart(0.5), FurtherStart(0.33))  # These are tried first, on the first mesh.
FURTHER_STARTS = (
    FurtherStart(1.0, is_gentle=True),
    FurtherStart(0.5),
    FurtherStart(0.5, is_straight=True),
    FurtherStart(0.33),
)
RANDOM_LENGTH_SHARES = (0.5, 1.2)
ATTEMPT_ROUNDS_FACTOR = 5  # A solver may take so many times its usual rounds over one start.
LEAST_FURTHER_STARTS = 4
MOST_FURTHER_STARTS = 8
SAME_OPTIMUM = 2.5e-4  # A guess may lead an optimum by this share of the size of its cost, and still be that optimum.
SAME_COST = 2e-3  # Two starts whose costs differ by less have found one optimum.

# Rescues
RIVAL_MULTIPLIER = 1e-4  # If keeping off an event has this multiplier, that event is tried as the phase's ending.
CRASH_SHARE = 0.1  # A guess that ends within this share of its time has crashed at once.
REPAIR_SHIFTS = (0.1, 0.25, 0.5, 1.0, 2.0)  # Its controls are then shifted by these, in units of their scales.
ELASTIC_OBJECTIVE_WEIGHT = 1e-2  # The objective counts so much beside the misses, while constraints may be missed.
