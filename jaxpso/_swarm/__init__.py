"""The engine of particle swarms.

`core/` is the update of one swarm, `methods/` are its moves, and `noise/` is the search under
noise. The files here run that update.

- `plan` and `sizing` make an `engine` for a problem. `base_engine` has its fields.
- `loop` repeats the steps of a swarm, and `move_kinds` batches swarms that are in different stages.
  `inside_jit` runs both within the caller's trace.
- `ask_tell` and `turns` run the swarms of plain Python functions, and `asynchronous` does so
  without waiting for whole iterations.
- `rounds` and `exchange` let swarms cooperate.
- `finish` follows the search with `polish`, or under noise with `final_race`.
- `following` and `training` take single steps for `step` and `as_optax`.
"""
