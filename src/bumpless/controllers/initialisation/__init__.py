"""Where a structure's internal signals start."""
