"""From a checked experiment to each cluster's term at every point of the curve.

As the threshold falls, a cluster of M units passes through M + 1 policies, so its term is a step
function with at most M steps. Crediting each step to the stretch of the ranking where it happens
turns the whole curve into one running sum, and its standard errors into another.
"""
