"""One Levenberg-Marquardt descent, its linear model, and the errors at its end."""
