"""Papers to reproduce. A TOML file holds what one reports, and names the function that computes ours."""
