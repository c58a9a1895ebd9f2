"""Pictures of functions, subdifferentials and runs. Each takes `ax=` and returns the axes.

Matplotlib loads when the first one is drawn. No picture changes a variable's value or Matplotlib's settings.
"""

from lipopt.plot._runs import convergence, performance_profile

__all__ = ["convergence", "performance_profile"]
