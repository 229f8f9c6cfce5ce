"""Turns a symbolic step into machine code and drives it; integrators; random streams."""
