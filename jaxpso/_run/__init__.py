"""The loops over the steps of swarms and of fits, and the host code that drives them."""
