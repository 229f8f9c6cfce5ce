"""Turns plain data into one self-contained HTML page."""
