"""Pictures of functions, subdifferentials and runs. Each takes `ax=` and returns the axes.

Matplotlib loads when the first one is drawn. No picture changes a variable's value or Matplotlib's settings.

It imports expressions, problems and results, and nothing imports it. Begin with `_landscape.py`.
"""

from lipopt.plot._landscape import function, path
from lipopt.plot._runs import convergence, performance_profile
from lipopt.plot._sets import subdifferential

__all__ = ["convergence", "function", "path", "performance_profile", "subdifferential"]
