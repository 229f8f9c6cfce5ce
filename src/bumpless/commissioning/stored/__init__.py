"""How validations and plans are laid out in their files. It works on plain data."""
