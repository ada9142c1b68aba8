"""What an unmeasured confounder would do: by error correlation, and by weights."""
