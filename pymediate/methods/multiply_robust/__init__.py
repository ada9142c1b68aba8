"""The multiply robust method (Tchetgen Tchetgen and Shpitser)."""
