"""What all layers share. It knows nothing of flight."""
