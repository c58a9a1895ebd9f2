"""The direction from the local model, whose kinks the expression lists.

It imports `lipopt.local`, the loop's parts and `qp`. Begin with `source.py`.
"""
