"""A learned value of going on under a policy, and the surprises that it gives."""
