"""What is done with a fit: profiles, diagnostics, projections and sensitivities."""
