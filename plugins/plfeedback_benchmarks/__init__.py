"""Published problems with exact values."""
