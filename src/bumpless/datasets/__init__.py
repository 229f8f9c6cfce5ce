"""Labelled samples for fault detection, and the files that hold them."""
