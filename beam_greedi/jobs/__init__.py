"""What every step of a run is told: the settings, the census of the input, the kept rows and the plan."""
