"""Scenarios as frozen values, their files, the built-in catalogue, and running them."""
