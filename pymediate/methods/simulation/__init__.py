"""Model-based mediation (Imai, Keele and Tingley)."""
