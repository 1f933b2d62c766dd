"""One file for each format of draws."""
