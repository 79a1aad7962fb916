"""From settings and files to problems, in batches and in splits."""
