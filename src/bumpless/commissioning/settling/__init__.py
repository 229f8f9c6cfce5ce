"""What the end of a run tells: whether it rests, swings, creeps, or heads for a limit."""
