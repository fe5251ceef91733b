"""The functions that users call. They check their arguments, and hand over to lower layers."""
