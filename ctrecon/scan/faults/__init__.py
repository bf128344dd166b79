"""What can go wrong in a scan, a kind to a file: how it is found, and then corrected or named."""
