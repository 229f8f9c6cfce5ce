"""What a scenario says, its file, and the catalogue of built-in plants and scenarios."""
