"""Other libraries and programs, set up to be compared with."""
