"""A conforming pressure, error indicators, and bounds on the exact energy and rates."""

from firedarcy.estimate.estimator import ErrorEstimate, estimate_error
from firedarcy.estimate.interval import bound_flow_rate

__all__ = ["ErrorEstimate", "bound_flow_rate", "estimate_error"]
