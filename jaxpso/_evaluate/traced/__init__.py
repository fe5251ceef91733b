"""Functions that JAX can trace, and that so become part of the compiled program.

`trace.py` is the way in, and a `Trace` goes through these steps:

1. `fixing` traces the function, with as many of its `arguments` as possible taken as data.
2. Within a float64 search, `precision` and `widening` give the trace its 64 bits.
3. `staging` and `hoisting` split the trace into a program and its data, which make a `Term`.
4. `fidelity` refuses a trace that does not compute what the function does.

`derivatives` has what is staged later, on demand. `jaxprs` and `replaying` read and run jaxprs.
"""
