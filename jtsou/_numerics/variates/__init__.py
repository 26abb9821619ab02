"""Random variates: uniforms, gamma, Poisson and tilted stable draws, and their loops."""
