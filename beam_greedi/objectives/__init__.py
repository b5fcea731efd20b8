"""Submodular set functions, one to a file."""
