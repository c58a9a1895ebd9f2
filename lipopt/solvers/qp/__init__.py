"""Solving the direction QP, and checking each answer."""
