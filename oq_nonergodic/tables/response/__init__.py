"""What a table of response spectra from Fourier terms holds beside those terms."""
