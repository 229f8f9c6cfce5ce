"""Where a linear model is taken: valves at their limits, corners, and departures from the stated point."""
