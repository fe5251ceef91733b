"""What `curve_fit` does before and after `least_squares`: from a model and data to residuals.

The m points of one curve lie along the last axis of every array here, whatever the shape of
`ydata`. What differs between the curves is an `Each`, and shapes are written for one of its rows. A
function that `each.lazily` calls gets those rows as one array, with a leading axis for the curves.

A gap is a point whose value is missing. A fault is a reason why a whole curve cannot be fitted.
"""
