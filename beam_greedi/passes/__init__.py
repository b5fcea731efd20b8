"""What reads all the rows once there are picks: scoring, refining, certifying and assigning."""
