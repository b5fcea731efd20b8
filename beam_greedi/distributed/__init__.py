"""What each step of a distributed run computes. `beam_greedi.transforms` moves the data between them."""
