"""The results that users get back, and how they are printed and turned into tables."""
