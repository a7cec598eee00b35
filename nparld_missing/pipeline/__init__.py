"""An analysis as one value: read, filter, reshape, fit and follow up."""
