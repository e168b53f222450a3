"""He, Jiang, Lam and Tang: Travel Time Prediction of Bus Journey with Multiple Bus Trips."""
