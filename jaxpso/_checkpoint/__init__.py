"""The stored format, its migration, and telling one problem from another."""
