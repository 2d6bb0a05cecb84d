"""All checking of a problem. Nothing here trains, or imports Lightning."""
