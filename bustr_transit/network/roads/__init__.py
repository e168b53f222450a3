"""OpenStreetMap roads: reading them, matching shapes to them, and routing between stops over them."""
