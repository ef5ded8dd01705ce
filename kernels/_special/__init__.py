"""Elementary and special functions, with derivatives that hold at their edges."""
