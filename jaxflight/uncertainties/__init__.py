"""What a scenario's dispersions make of it: samples, their statistics, and linear covariance. It keeps no files."""
