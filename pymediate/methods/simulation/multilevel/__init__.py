"""What the simulation method adds for rows in groups."""
