"""The formula language of plant files and control structures. A formula is parsed, never executed."""
