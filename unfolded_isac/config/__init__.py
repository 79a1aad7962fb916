"""From settings and names to objects: scenarios, models and their checkpoints."""
