"""Stacking: weights over any methods, from their left-out predictions."""
