"""Linear matrix inequalities: eigen-projections, Polyak steps, and rounds made of them."""
