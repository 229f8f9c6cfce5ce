"""Solves equations: roots, systems of them, and steady states."""
