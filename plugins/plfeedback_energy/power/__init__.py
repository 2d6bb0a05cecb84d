"""Power prices for hours or their parts, read from the files that exchanges and system operators publish."""
