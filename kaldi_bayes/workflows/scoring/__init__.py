"""Score decode directories: for `score`, `report`, `decode-mbr` and stages that write lattices."""
