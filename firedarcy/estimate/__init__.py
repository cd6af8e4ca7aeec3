"""A conforming pressure, error indicators, and bounds on the exact energy."""

from firedarcy.estimate.estimator import ErrorEstimate, estimate_error

__all__ = ["ErrorEstimate", "estimate_error"]
