"""The one driver of a direct call, its two runners, and what follows the search."""
