"""lipopt as a method of `scipy.optimize.minimize`, built on lipopt's public interface.

Begin with `_method`. `_model` turns SciPy's arguments into a Problem. Each function enters it as a formula
(`_tracing`), or else as an opaque function (`_numeric`) with the user's derivatives or `_differences`.
scipy.optimize is imported inside functions, since `import lipopt` should not wait for it.
"""

from lipopt.interop.scipy._method import scipy_method

__all__ = ["scipy_method"]
