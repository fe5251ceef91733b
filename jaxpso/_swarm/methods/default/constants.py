"""The constants of the default's plan, each with its reason. Times are shares of the run."""

LEAST_PARTICLES = 4  # differential evolution draws four members for a trial
VECTOR = 16  # floats in the widest CPU register: a multiple of it wastes no lanes
USUAL_PARTICLES = 3 * VECTOR  # without max_evals, where more particles cost no iterations

# Budgets, in evaluations for each dimension.
BUDGET_FOR_ONE_DESCENT = 200  # with less, more iterations are worth more than more particles
BUDGET_FOR_GROWING_POPULATIONS = 700  # with less, many quick restarts do better
LEAST_DIMS_FOR_GROWING_POPULATIONS = 8  # and so they do in fewer dimensions
BUDGET_FOR_STAGES = 2000  # with less, differential evolution is cut off before it converges
EVALUATIONS_FOR_STAGES = 30_000  # in all: enough in any dimension
COORDINATE_SEARCH_NEEDS = 300  # enough to find the right basin on each axis

# Budgets, in evaluations for each dimension squared.
DESCENT_NEEDS = 50  # to learn a covariance matrix; until then its gains cannot be judged
DIFFERENTIAL_NEEDS = 800  # to converge on a rugged cost; with more, restarts gain more from it
AMPLE = 3 * DIFFERENTIAL_NEEDS  # above this, short restarts and a CLPSO sub-swarm get the rest

MOST_DIMS_FOR_DIFFERENTIAL = 250  # beyond this it falls behind the other two stages
DIMS_FOR_SLOW_STEP_GROWTH = 50  # with fewer, the gain asked of the first descent is in proportion
LEAST_DIMS_FOR_CLPSO = 5  # CLPSO combines coordinates of different basins

WINDOW = 0.019  # the first descent is judged after every two rounds of a hundred
LEAST_DESCENT = 0.04  # the longest that it runs before it is first judged
MOST_DESCENT = 0.6  # a long valley needs this much, and a rugged cost needs the rest
MOST_DESCENT_WITH_EQUALITIES = 0.03  # the population needs the early time, while they are relaxed
COORDINATE_SEARCH = 0.03  # it gains nothing on a rotated cost, so it must cost little
COORDINATE_SEARCH_IN_MANY_DIMS = 0.2  # where it stands in for differential evolution
SEPARABLE = 0.5  # the share of joint trials that gained the sum of their parts
SEPARABLE_EXTENSION = 5  # times its share, for a coordinate search on such a cost
EXTENSION_IN_MANY_DIMS = 3  # more would leave the strategy no time to refine the record
GAP_AMONG_PARTNERS = 0.1  # a cooperating search gives up early, since its best point is kept
LEAST_DIFFERENTIAL = 0.1  # however large the budget
LAST_HAND_OVER = 0.97  # what is left is enough to refine the record
