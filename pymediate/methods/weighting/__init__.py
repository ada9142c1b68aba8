"""What the methods that weight rows share."""
