"""What the model files of the production, stock reduction and ASPM models share."""
