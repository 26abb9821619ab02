"""Read a series from a text file, as people and spreadsheets write them."""
