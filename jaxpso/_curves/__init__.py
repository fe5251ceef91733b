"""What `curve_fit` does before and after `least_squares`: from a model and data to residuals.

The points of one curve lie along the last axis of every array here, whatever the shape of `ydata`.
"""
