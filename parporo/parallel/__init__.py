"""Communication patterns and collective error handling."""
