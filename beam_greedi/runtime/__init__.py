"""What the machine provides: threads, memory, progress, compiled loops, and the sizes of pieces of work."""
