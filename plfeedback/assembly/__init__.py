"""From a recipe to settings, and from settings to a scaled policy."""
