"""The search of `Surrogate` for functions that give another value in every call.

`search` says what each call is spent on. `belief` has what the calls say about the means, from one
`process` for each output, and `proposals` picks the points that are worth a call.
"""
