"""From the four means to effects, and the objects that users hold."""
