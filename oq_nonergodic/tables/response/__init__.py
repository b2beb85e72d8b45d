"""Response spectra from Fourier terms: their layout, their anchor, and the user's site terms."""
