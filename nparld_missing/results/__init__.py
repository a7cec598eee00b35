"""The public result classes: labelled views of a fit."""
