"""The terms of the objective. A feature that is not asked for is a term that is not in the list."""
