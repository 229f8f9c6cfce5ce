"""Before commissioning: validate candidate structures, tune them by simulation, and find a plan."""
