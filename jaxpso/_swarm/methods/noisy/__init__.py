"""The search for the minimum of a mean, which every noisy cost gets."""
