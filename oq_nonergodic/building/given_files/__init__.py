"""What the files of sigma and of site terms share: columns, branches and interpolation."""
