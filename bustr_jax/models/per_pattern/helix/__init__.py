"""Nissimoff: Real-time learning and prediction of public transit bus arrival times."""
