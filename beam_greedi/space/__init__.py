"""Distances between rows: the metrics, the searcher, and their compiled kernels."""
