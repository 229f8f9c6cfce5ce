"""Closed-loop process simulation and fault-tolerant plantwide control."""

__version__ = "0.1.0"
