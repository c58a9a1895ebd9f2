"""The subdifferential as a set: find the ties, list the branches that meet there, and take their hull.

It imports the nodes, the ops and the compiler, and knows no atom. Begin with `sets.py`.
"""

from lipopt.expr.subdifferential.sets import Subdifferential, subdifferential_at

__all__ = ["Subdifferential", "subdifferential_at"]
