"""Tabulate a law's density and quantiles from its Lévy density, adaptively and far into the tails.

`jump_quadrature` turns a Lévy density into quadrature nodes; `fourier` inverts the law of positive
jumps at a point; `one_sided` tabulates that; `convolution` subtracts one such law from another; and
`assembly` puts them together. docs/method.md has the formulas.
"""
