"""The default method, `Auto`: its plan, and the moves that the plan is made of.

Start reading at `auto.py`, which assembles these parts for a task:

    subswarms           several methods side by side in one swarm
    plan, stages        several methods one after another, and the rules by which each ends
    evolution_strategy  a strategy with restarts, on the Gaussian of `matrix_adaptation`
    annealing           simulated annealing, with `few_parts`, `trades`, `temperature` and `survey`
    repair              Newton steps onto the constraints
    cooperative         strategies that share the board, by `pooling` and `recombination`
"""
