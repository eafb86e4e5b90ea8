"""The proof of a peak by bounds between frequencies.

Start at `api`. On each interval, `enclosure` turns the response into polynomials with a known
remainder, from the bounds in `factors`, and `inequality` tests the scalings on them. `proof`
divides the band until every interval holds. `tail` covers the frequencies at which a delay turns
too fast to follow.
"""
