"""The array's geometry, the channels from it to the receivers, and their estimation from pilots."""
