"""Nodes to text, LaTeX and SymPy.

It imports the nodes and the ops, and knows no atom. Begin with `printing.py`.
"""
