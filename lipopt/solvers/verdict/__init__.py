"""Whether to believe a source's verdict, and what may then be claimed. It may evaluate, and never descends.

Begin with `checks.py`, which gathers the evidence, and `claim.py`, which turns that into a claim.
"""
