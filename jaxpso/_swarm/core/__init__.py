"""The state of one swarm, and the update that every entry point runs on it.

Start reading at `absorb` in `update.py`. `setup.py` has what all swarms of a run share, and
`state.py` what each carries from step to step. Each other file is one part of the update.
"""
