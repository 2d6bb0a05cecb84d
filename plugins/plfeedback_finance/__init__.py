"""Problems from finance."""
