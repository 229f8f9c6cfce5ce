"""A program in, machine code out."""
