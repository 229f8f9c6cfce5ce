"""What a plant and a signal are; units, files and errors."""
