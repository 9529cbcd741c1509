"""An iteration for a model with classes of units. Only those fits compile it.

The kernels of the emissions see each *pair* of a class and a state as a state of its own. The
pairs' sums then give the classes' steps, and are pooled by state for all the other steps.
"""
