"""How a run is sized, and what each of its steps computes. `beam_greedi.transforms` moves the data."""
