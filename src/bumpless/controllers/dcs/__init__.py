"""The function blocks of a distributed control system, beyond loops and formulas."""
