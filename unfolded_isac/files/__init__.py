"""Reading and writing: channel files, checkpoints and results."""
