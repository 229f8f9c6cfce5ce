"""Keeps machine code on disk between processes."""
