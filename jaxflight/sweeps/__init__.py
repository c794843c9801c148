"""This package runs trade studies: it flies or optimizes a scenario at each point of a grid over one or two inputs.

An *axis* is one varied input with its values. A *point* takes a value from each axis, and the points are numbered with
the last axis varying fastest. Read `driver.py` first, then `points.py` for what flights and optima have in common, and
`result.py` for what the user gets.
"""
