"""Response spectra from Fourier amplitudes, by random vibration theory."""
