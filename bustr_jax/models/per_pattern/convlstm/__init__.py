"""Petersen, Rodrigues and Pereira: Multi-output Bus Travel Time Prediction with Convolutional LSTM."""
