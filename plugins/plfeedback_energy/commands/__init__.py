"""The commands that this plug-in adds."""
