"""From a Lévy density to a table of the law's density and quantiles. Knows no particular law.

`jumps` turns a Lévy density into quadrature nodes; `fourier` inverts the law of positive jumps at a
point; `one_sided` tabulates that; `convolution` subtracts one such law from another; `quantiles`
makes the fast look-up; and `table` puts them together.
"""
