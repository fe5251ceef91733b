"""The search for the lowest mean of functions that give another value in every draw.

A method ranks single draws, so the best point that it has seen is also its luckiest. Under noise
the method runs as it always does, but its best point is only a finalist. A race on fresh draws
decides among the finalists, and further draws measure the winner.

- `search` takes in each step, `transitions` says what comes next, and `timetable` for how long.
- `handover` decides when the noise is too much for the default's usual search.
- `race` compares the finalists that `shortlist` keeps. `statistics` has the statistics of draws.
- `refinement` descends on the mean. `descent` has the equations, `lagrangian` keeps it within the
  constraints, and `retreat` away from failures.
- `batches` lets `as_optax` use that descent.
"""
