"""The warnings that do not belong to one method."""
