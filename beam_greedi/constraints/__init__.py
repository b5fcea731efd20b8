"""Hereditary constraints: every subset of a feasible set is feasible."""
