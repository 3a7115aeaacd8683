"""The sum of the terms, and the state that they act on."""
