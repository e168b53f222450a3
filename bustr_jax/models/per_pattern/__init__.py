"""Published models of link times, journeys, delays and arrivals: a package each, and what they share."""
