"""The plan for many exemplars: greedy on a graph that joins each row to its nearest candidates.

`solve.py` has the order of its steps, and `plan.py` their sizes.
"""
