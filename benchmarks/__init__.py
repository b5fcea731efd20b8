"""Measurements of speed, memory and quality. `make bench`, `make quality` and `make paper` run them."""
