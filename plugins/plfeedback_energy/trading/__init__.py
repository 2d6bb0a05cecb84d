"""Trains a battery's policy on past prices, and trades later ones in order."""
