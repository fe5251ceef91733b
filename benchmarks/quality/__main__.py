"""`python -m benchmarks.quality` scores the default method."""

from benchmarks.quality.default import main

main()
