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
CYCLE_NEEDS = 30  # the first cycle of annealing: enough to show whether jumps pay
ANNEALING_NEEDS = 4000  # all of them: differential evolution makes better use of any more
POPULATION_NEEDS = 1000  # the most that the first search with a large population takes to settle

# Budgets, in evaluations for each dimension squared.
DESCENT_NEEDS = 50  # to learn a covariance matrix; until then its gains cannot be judged
DIFFERENTIAL_NEEDS = 800  # to converge on a rugged cost; with more, restarts gain more from it

MOST_DIMS_FOR_DIFFERENTIAL = 250  # beyond this it falls behind the other two stages
DIMS_FOR_SLOW_STEP_GROWTH = 50  # with fewer, the gain asked of the first descent is in proportion

WINDOW = 0.019  # the first descent is judged after every two rounds of a hundred
LEAST_DESCENT = 0.04  # the longest that it runs before it is first judged
MOST_DESCENT = 0.6  # a long valley needs this much, and a rugged cost needs the rest
MOST_DESCENT_WITH_EQUALITIES = 0.03  # the population needs the early time, while they are relaxed
GAP_AMONG_PARTNERS = 0.1  # a cooperating search gives up early, since its best point is kept
LEAST_DIFFERENTIAL = 0.1  # however large the budget
LAST_HAND_OVER = 0.97  # what is left is enough to refine the record

# The stages that last for as long as they pay.
FIRST_POPULATION = 64  # samples in a generation: enough to average over local minima
POPULATION_GROWTH = 4  # with less, the gain from one search to the next is lost in their scatter
SETTLED = 1e-3  # a search has chosen its basin once its costs differ by this share of its gain
CYCLE_GROWTH = 3
LONGEST_CYCLE = 0.25  # several cycles of this length gain more than a longer one
MOST_ANNEALING_IN_MANY_DIMS = 0.7  # more would leave the strategy no time to refine the record
CREDIT = 2.5  # cycles may fail for this many times as long as they have paid
