"""Labelled samples, and the files that hold them."""
