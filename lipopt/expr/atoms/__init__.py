"""The atoms of the modelling language, by family: functions from expressions to an expression.

They may import all of `lipopt.expr`, and make their nodes through `build.py`. Begin with `elementwise.py`.
"""
