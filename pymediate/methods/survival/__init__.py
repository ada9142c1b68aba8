"""What the methods say, check and draw of a time to an event."""
