"""Aerocapture corridors."""
