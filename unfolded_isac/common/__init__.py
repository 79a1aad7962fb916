"""What every folder uses: errors, tensor operations, and building objects from settings."""
