"""Selects outputs and inputs, and pairs them."""
