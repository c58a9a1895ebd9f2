"""The 20 test problems of Akbari (2019), written in the modelling language.

Class I is from Haarala, Miettinen and Mäkelä, and class II from Lukšan's TEST29.

It is built on lipopt's public names alone. Begin with `_formulas.py`.
"""

from lipopt._pickling import publish as _publish
from lipopt.problems._catalogue import CLASS_I, CLASS_II, NAMES, StandardProblem, get

__all__ = ["CLASS_I", "CLASS_II", "NAMES", "StandardProblem", "get"]

_publish(__name__)
