"""Compare systems: first as data that JSON can hold, then as figures and a page."""
