"""What steers a flight: schedules, closed-loop laws and the navigation that they go by."""
