"""Other programs' files. Each reader turns them into a specification, and holds no equations."""
