"""From a problem and a flight to a nonlinear program. It asks the components, and names none of them."""
