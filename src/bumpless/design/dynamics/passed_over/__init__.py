"""The blocks that are passed over or at a limit in a steady state, and whether they would take over."""
