"""Draw innovations: one plan, and the two engines that carry it out."""
