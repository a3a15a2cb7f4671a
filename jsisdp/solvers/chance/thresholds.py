"""The chance solver's constants, besides those that it shares with `dual.thresholds`.

Each is relative to the problem's own scale. Run `experiments/stress.py` after changing any.
"""

# --- Newton systems

# Relative to its diagonal entry, the least pivot of a stage's curvature: its round-off.
LEAST_PIVOT = 1e-15
# An operation of the dense factorisation takes about this many times one of the stagewise.
DENSE_HANDICAP = 10
# Inputs move a row's mean if they can move it by this share of its margin, squared, at the typical
# cost. If not, only the margin can give.
MEAN_MOVES = 1e-8

# --- The active-set phase

# Relative to its compliance, the stiffness that holds a binding side at its bound. Any more would
# lose as many digits in the factorisation as it gains here.
BINDING = 1e8
# The compliance that holds a soft row's multiplier at its penalty, far beyond that stiffness.
PAYING = 1e20
# Relative to its row, the least radius: a deviation below it is the cone's apex.
NARROWEST_RADIUS = 1e-9
# In one step, a radius shrinks to no less than this share of itself, so that it stays positive.
FASTEST_SHRINKING = 1e-2

# --- The central path

# The least first barrier parameter, in typical costs. A margin's price is not known in advance.
FIRST_BARRIER = 1e-1
# A step is shortened if its linearisation erred by more than this many duality gaps.
MOST_ERROR = 1.0
# Relative to its compliance, the greatest stiffness of a side, which bounds the conditioning.
STIFFEST = 1e12
# A step goes this share of the way to the boundary: less far than with linear rows, as cones curve.
FRACTION_TO_BOUNDARY = 0.99
