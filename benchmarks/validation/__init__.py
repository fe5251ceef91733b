"""Whether the methods and the draws are what they claim to be."""
