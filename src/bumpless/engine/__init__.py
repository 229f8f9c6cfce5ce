"""The parts of a simulation step that every plant shares: clock, sensors, limits and random signals."""
