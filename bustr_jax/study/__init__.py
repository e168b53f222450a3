"""The experiments of the BusTr paper, on your own data."""
