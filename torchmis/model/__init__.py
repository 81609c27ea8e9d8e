"""The seam between the method and the model: every call of the likelihood passes here."""
