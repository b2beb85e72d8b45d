"""What the reviewer of a site study asks for: warnings, spectra, disaggregation and steps."""
