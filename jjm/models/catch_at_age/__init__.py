"""SPRFMO's joint jack mackerel (JJM) catch-at-age model."""
