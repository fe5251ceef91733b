"""The constants by which the default sizes its swarm and plans its stages.

Times are shares of the run. `auto.py` and `stages.py` use them, and checkpoints do not depend on
their values.
"""

# The size of the swarm

LEAST_PARTICLES = 4  # Differential evolution draws four members for a trial.
VECTOR_LANES = 16  # The widest CPU register holds this many floats, so a multiple wastes none.
USUAL_PARTICLES = 3 * VECTOR_LANES  # Without `max_evals`, more particles cost no iterations.
PARTICLES_IN_MANY_DIMS = 2 * VECTOR_LANES  # This applies beyond `MOST_DIMS_FOR_DIFFERENTIAL`.
# Annealing on its own makes this many trials of one point. More would leave fewer iterations.
ANNEALING_PARTICLES = 8

# A small budget gets this many mirrored pairs for each sample of CMA-ES's default population, and
# no fewer than the least. Fewer pairs give more iterations, and each of those learns less.
PAIRS_FOR_ONE_DESCENT = 0.35
LEAST_PAIRS_FOR_ONE_DESCENT = 3
PAIRS_FOR_RESTARTS = 0.65
LEAST_PAIRS_FOR_RESTARTS = 5

# A noisy search is sized for this many iterations, within the limits below. In few dimensions, more
# iterations gain more than more particles.
NOISY_ITERATIONS = 400
NOISY_PARTICLES_PER_DIM = 8
MOST_NOISY_PARTICLES = 4 * VECTOR_LANES
LEAST_NOISY_PARTICLES = 8
LEAST_NOISY_PARTICLES_WITH_EQUALITIES = 12  # This leaves room for the particles that repair.

# The helpers

# There is one helper for this many particles. Each takes evaluations from the main search, so there
# are most where that can do least: it is poor at bits and choices, and hardly meets an equality.
ONE_IN_FOR_INTEGERS = 4
ONE_IN_FOR_SWITCHES = 2
ONE_IN_FOR_INEQUALITIES = 4
ONE_IN_FOR_EQUALITIES = 2
ONE_IN_FOR_EQUALITIES_IF_FIXED = 3  # In a swarm of a fixed size, they replace other particles.
BUDGET_PER_HELPER = 10  # A tiny budget gets only one added helper for this many evaluations.
CYCLES_WITHOUT_STAGES = 2  # Annealing that lasts for the whole run heats and cools this often.

# Budgets, in evaluations for each dimension

BUDGET_FOR_ONE_DESCENT = 200  # With less, more iterations are worth more than more particles.
BUDGET_FOR_GROWING_POPULATIONS = 700  # With less, many quick restarts do better.
BUDGET_FOR_STAGES = 2000  # With less, differential evolution is cut off before it converges.
BUDGET_FOR_FIRST_CYCLE = 30  # This much annealing shows whether jumps gain.
MOST_BUDGET_FOR_ANNEALING = 4000  # Differential evolution makes better use of any more.
BUDGET_FOR_FIRST_POPULATION = 1000  # The first search with a large population settles within this.

# Budgets, in evaluations for each dimension squared

# The first descent needs this to learn a covariance matrix. Until then its gains cannot be judged.
BUDGET_FOR_COVARIANCE = 50
# Differential evolution needs this to converge on a rugged cost. Restarts gain more from any more.
BUDGET_FOR_DIFFERENTIAL = 800

# Other limits of the plan

EVALUATIONS_FOR_STAGES = 30_000  # This many in all are enough for stages in any dimension.
LEAST_DIMS_FOR_GROWING_POPULATIONS = 8  # In fewer dimensions, many quick restarts do better.
MOST_DIMS_FOR_DIFFERENTIAL = 250  # Beyond this, it falls behind the strategy and annealing.
DIMS_FOR_SLOW_STEP_GROWTH = 50  # With fewer, the gain asked of the first descent is in proportion.

# The options of the evolution strategy

# Without stages, the strategy alone must explore. So its restarts are wider than in a plan.
LONE_LARGE_STEP = 0.2
LONE_SMALL_RANGE = 2.5
# If the budget allows growing populations, those also grow faster, and get more time.
LONE_POPULATION_GROWTH = 2.0
LONE_LARGE_SHARE = 0.8
LONE_PATIENCE = 40.0

GAP_IN_SHORT_RUNS = 0.1  # A search that is behind gives up early, to leave time for more restarts.
GAP_AMONG_PARTNERS = 0.1  # A cooperating search gives up early, since its best point is kept.
TOTAL_BOUND_PENALTY = 5000  # In many dimensions, `bound_penalty` is this divided by their number.

# The times of the stages

WINDOW = 0.019  # The first descent is judged after every two rounds of a hundred.
LEAST_DESCENT = 0.04  # It is judged from this time on, even if it has yet to learn its covariance.
MOST_DESCENT = 0.6  # A long valley needs this much, and a rugged cost needs the rest.
# Differential evolution needs the early time, while the equalities are relaxed.
MOST_DESCENT_WITH_EQUALITIES = 0.03
LEAST_DIFFERENTIAL = 0.1  # Differential evolution may take this much, however large the budget.
LAST_HAND_OVER = 0.97  # What is left after this is enough to refine the record.

# The stage of large populations

FIRST_POPULATION = 64  # This many samples in a generation are enough to average over local minima.
POPULATION_GROWTH = 4  # With less, the gain from one search to the next is lost in their scatter.
LEAST_POPULATION_GROWTH = 2  # The stage ends if the time left does not allow even this growth.
SETTLED = 1e-3  # A search has chosen its basin once its costs differ by this share of its gain.

# The stage of annealing

CYCLE_GROWTH = 3  # Each cycle is this many times as long as the last, and so cools more slowly.
LONGEST_CYCLE = (
    0.25  # Several cycles of this share of the stage's time gain more than a longer one.
)
LONGEST_LAST_CYCLE = 1.5  # A cycle grows by up to this factor to use the rest of the stage's time.
MOST_ANNEALING_IN_MANY_DIMS = 0.7  # More would leave the strategy no time to refine the record.
MOST_FAILING_RATIO = 2.5  # Cycles may fail for this many times as long as they have gained.
