"""Finding, decoding and safely writing files of any kind."""
