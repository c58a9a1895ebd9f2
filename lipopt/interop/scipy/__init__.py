"""lipopt as a method of `scipy.optimize.minimize`."""

from lipopt.interop.scipy._method import scipy_method

__all__ = ["scipy_method"]
