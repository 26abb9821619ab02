"""Read what users pass: dates, grids of times, labelled columns and text files."""
