"""The k-nearest-neighbour graph of rows that lie on many workers. It knows nothing of what is to be picked.

`build.py` has the order of the steps, and `spec.py` what a caller can ask for.
"""
