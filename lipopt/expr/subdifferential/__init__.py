"""The subdifferential as a set: find the ties, list the branches that meet there, and take their hull."""

from lipopt.expr.subdifferential.sets import Subdifferential, subdifferential_at

__all__ = ["Subdifferential", "subdifferential_at"]
