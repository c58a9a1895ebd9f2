"""method="auto": a first attempt, and then a flat list of retries with one budget.

Begin with `driver.py`, and the list at the end of `retries.py`.
"""
