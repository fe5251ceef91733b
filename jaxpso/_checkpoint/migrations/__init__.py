"""One module for each old format, which turns it into the next. `chain.py` runs them in turn."""
