"""Ready-made problems: what they implement, and how their results are written."""
