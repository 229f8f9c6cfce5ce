"""The steady state and the linear model of a loop with faults in it, or with valves at their limits."""
