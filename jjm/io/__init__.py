"""Tables, model files, JJM's files and stored results."""
