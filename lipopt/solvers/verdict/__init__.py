"""Whether to believe a stop.

It imports `lipopt.local` and the loop's parts, and neither source of directions. Begin with `descent.py`.
"""
