"""Time stepping: the state, the schemes, and the choice of steps."""
