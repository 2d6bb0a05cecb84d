"""What a user subclasses: problems, control sets, initial laws, schemes and policies."""
