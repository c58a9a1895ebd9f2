"""Bridges to other libraries. Each imports its library only when it is used.

They are built on lipopt's public names alone. Begin with `sympy.py`, the simplest.
"""
