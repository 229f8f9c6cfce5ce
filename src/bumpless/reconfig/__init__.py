"""Faults, their diagnosis, and the bumpless switch between structures."""
