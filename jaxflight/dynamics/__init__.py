"""The flight at an instant, its components and events, and one phase as a system of equations."""
