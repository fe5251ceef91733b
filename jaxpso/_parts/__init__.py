"""Small pure functions that methods and runners are built from."""
