"""Measures of a gain matrix: interaction, integrity and tolerance of failures."""
