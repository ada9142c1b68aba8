"""Model-based mediation (Imai, Keele and Tingley 2010), the g-formula of fitted regressions."""
