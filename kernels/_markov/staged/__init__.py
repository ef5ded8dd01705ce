"""The routes for chains whose rates change from one stage of time to the next."""
