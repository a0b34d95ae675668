"""Results for people to read. Nothing else in the package depends on this."""
