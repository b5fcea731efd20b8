"""Rows as Arrow tables: their columns, keys, vectors and statistics."""
