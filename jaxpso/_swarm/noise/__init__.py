"""The search for the lowest mean of functions that give another value in every draw.

A method ranks single draws, so its best point owes much of its low cost to luck. Under noise the
method runs as it always does, but its best point is only a finalist. A race on fresh draws decides
among the finalists, and further draws measure the winner. Once the noise matters, the default
method hands over to a descent on the mean.

These files use the following words.

- A draw is one evaluation of the user's functions. Draws with the same key share their randomness.
- The answer is the point that the search would return if it were stopped.
- To explore is to let the method take its own steps. During every other step it is paused.
- A race compares a few finalists on fresh draws. The favourite is the finalist that the search
  itself puts forward, and the others are its rivals.
- A descent follows the slope of the mean, first by the ranks of its draws and then by their costs.
- A restart is a short descent from a new sample, which looks for a better basin.
- A limit is a constraint written as a value that must be at most 0. An equality gives two.

Start reading at `timetable`, which lists the phases of a run and says how long each lasts.

- `search` takes in each step, `transitions` says what comes next, and `state` has what they keep.
- `handover` decides when the noise is too much for the default's usual search, and `spread_check`
  whether the user's `spread` is far too large.
- `race` compares the finalists that `shortlist` keeps. `statistics` has the statistics of draws.
- `refinement` descends on the mean. `descent` has the equations, `pairs` the roles of the
  particles, and `sizes` the running scales. `lagrangian` keeps the descent within the constraints,
  and `retreat` away from failures.
- `batches` lets `as_optax` use that descent.

A constant here that names no paper is a tuning choice, and its comment says what it trades off.
"""
