"""From stored shingles to the arrays that models take."""
