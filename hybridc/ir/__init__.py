"""The two intermediate representations: factored integrands, and the local algebra."""
