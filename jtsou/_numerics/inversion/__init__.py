"""Turn a Lévy density or a characteristic exponent into a table of the law's quantiles."""
