"""Derivatives of Monte Carlo means in the parameters.

Every estimator gives each path a number whose mean is the derivative, so the standard
error comes from the spread of those numbers. `choice` picks an estimator for each
parameter, and `pilot` tries it, within the `reach` of any `differences`. `samples` runs
the estimators, and `report` turns their moments into a result.
"""
