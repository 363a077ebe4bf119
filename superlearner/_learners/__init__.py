"""Learners: each fits many outcomes on many training sets in one call. See `base`."""
