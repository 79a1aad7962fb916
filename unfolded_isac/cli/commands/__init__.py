"""What each command does with its settings. `cli` imports these late, as PyTorch loads slowly."""
