"""From a Lévy density to a table of the law's density and quantiles. Knows no particular law.

`jump_quadrature` turns a Lévy density into quadrature nodes; `fourier` inverts the law of positive
jumps at a point; `one_sided` tabulates that; `convolution` subtracts one such law from another;
`polynomials` makes the fast look-up; `assembly` puts them together, and `reading` evaluates the
result. docs/method.md has the formulas.
"""
