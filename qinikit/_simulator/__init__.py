"""The paper's marketplace: buyers (clusters) who each see some items (units) and buy at most one.

It makes frames and exact true curves, and knows no estimator.
"""
