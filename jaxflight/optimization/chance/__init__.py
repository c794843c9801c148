"""This package finds optima under chance: those of problems with a mean, a standard deviation or a probability.

Read `optimize.py` first. It uses three samples of the dispersions, each a scrambled Sobol sequence:

- The solver sees the small *working* sample, on which every figure is a smooth function of the design (`program.py`).
- The *large* sample goes on from that one. It corrects the working sample's figures (`passes.py`).
- The *fresh* sample is independent of both, and alone decides whether the answer is `ok` (`verdict.py`).

A *design* is what the optimizer chooses: the variables, and the knots of the controls. The *rows* of a design are its
objective and then the *gap* of each constraint, which is its value less its bound, and positive where that is missed.
"""
