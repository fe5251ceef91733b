"""The method for sums of squares."""
