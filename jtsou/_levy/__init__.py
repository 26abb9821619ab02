"""The Lévy measure of an innovation: its density, rays, transforms and table."""
