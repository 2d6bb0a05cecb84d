"""The Brazilian hydrothermal system."""
