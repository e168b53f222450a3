from bustr_transit.features.positions import TimedPositions as TimedPositions
