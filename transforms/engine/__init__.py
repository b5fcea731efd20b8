"""How plain functions run as Beam steps, and where their values wait between steps."""
