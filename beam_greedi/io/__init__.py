"""Formats and storage: reading inputs in pieces, and writing files. Nothing here imports Beam."""
