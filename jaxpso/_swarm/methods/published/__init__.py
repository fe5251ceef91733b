"""The methods that users choose by name, one file each."""
