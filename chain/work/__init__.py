"""Training in exact arithmetic: the same iteration gives the same bits on any hardware."""
