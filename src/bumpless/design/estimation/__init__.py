"""Designs virtual sensors."""
