"""The general engine: models, fits, errors, batches and sampling. It knows nothing of fish."""
