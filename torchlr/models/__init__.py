"""Running a user's model: in batches, on workers, and never twice at one point."""
